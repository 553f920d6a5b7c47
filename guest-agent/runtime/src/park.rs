//! How a thread waits: it spins, then halts its vCPU or sleeps in the guest.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicI32, AtomicU32};

use irs_abi::bell::{HALT_PORT, WAKE_PORT};
use irs_sched::Thread;

use crate::api::time::real_now;
use crate::{run, spin, sys};

const AWAKE: u32 = 0;
const NOTIFIED: u32 = 1;
const SLEEPING: u32 = 2;
const HALTED: u32 = 3;

/// How many of our threads want a CPU.
static BUSY: AtomicI32 = AtomicI32::new(0);

pub fn count_busy(change: i32) {
    BUSY.fetch_add(change, Relaxed);
}

pub fn while_idle<R>(sleep: impl FnOnce() -> R) -> R {
    count_busy(-1);
    let result = sleep();
    count_busy(1);
    result
}

pub fn forked() {
    BUSY.store(1, Relaxed);
}

/// Whether some thread that wants a CPU has none.
#[inline]
pub fn is_crowded() -> bool {
    BUSY.load(Relaxed) > run::get().parallelism as i32
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Woken {
    Notified,
    TimedOut,
    /// A signal handler ran.
    Interrupted,
}

/// A thread's wake token. A wake-up that comes early is kept.
#[derive(Default)]
#[repr(align(64))]
pub struct Parker(AtomicU32);

impl Parker {
    pub fn spin(&self) -> bool {
        spin::before_sleep(|| self.0.load(Relaxed) == NOTIFIED) && self.0.swap(AWAKE, Acquire) == NOTIFIED
    }

    pub fn sleep(&self, limit: u64) -> Woken {
        self.rest(SLEEPING, || sys::futex_wait(&self.0, SLEEPING, Some(limit)))
    }

    /// The vCPU still takes interrupts, and each ends the halt. So the timer tick keeps the limit.
    pub fn halt(&self, thread: Thread, limit: u64) -> Woken {
        self.rest(HALTED, || {
            let end = real_now() + limit;
            while self.0.load(Relaxed) == HALTED && real_now() < end {
                sys::out_word(HALT_PORT, thread as u16);
            }
            false
        })
    }

    fn rest(&self, state: u32, wait: impl FnOnce() -> bool) -> Woken {
        let mut interrupted = false;
        if self.0.compare_exchange(AWAKE, state, AcqRel, Acquire).is_ok() {
            count_busy(-1);
            interrupted = wait();
        }
        if self.0.swap(AWAKE, Acquire) == NOTIFIED {
            return Woken::Notified;
        }
        count_busy(1);
        if interrupted { Woken::Interrupted } else { Woken::TimedOut }
    }

    pub fn unpark(&self, thread: Thread) {
        let state = self.0.swap(NOTIFIED, AcqRel);
        // Counted here and not when it wakes, so that spinners make way for it.
        if state == SLEEPING {
            count_busy(1);
            sys::futex_wake(&self.0);
        } else if state == HALTED {
            count_busy(1);
            sys::out_word(WAKE_PORT, thread as u16);
        }
    }
}
