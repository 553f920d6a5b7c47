//! Waiting without sleeping, for about as long as sleeping would cost.
//!
//! The awaited thread may be queued on the spinner's own CPU, so a spinner soon offers that CPU up. But a
//! yield to a thread that just computes loses a whole time slice, where a sleeper would be woken at once.
//! After such a loss all threads stop yielding for a while.

use core::hint::spin_loop;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::{park, run, sys};

/// Rough costs, in cycles of the time-stamp counter.
#[derive(Clone, Copy)]
pub struct Costs {
    /// Of a few system calls.
    yielding: u64,
    /// Of sleeping and being woken.
    sleeping: u64,
}

impl Costs {
    pub const HARDWARE: Self = Self { yielding: 2_500, sleeping: 120_000 };
    pub const EMULATION: Self = Self { yielding: 12_000, sleeping: 600_000 };
    pub const SLOW_KERNEL: Self = Self { yielding: 1_500_000, sleeping: 6_000_000 };
}

/// A yield that lasts as long as this many sleeps has lost a time slice.
const SLEEPS_IN_SLICE: u64 = 24;
/// The pause in yielding is this many times the loss, which bounds the share of time that is lost.
const PAUSE_FOR_LOSS: u64 = 8;
/// In a crowd, the time that a yield takes goes to other threads' work. So yields are counted, not timed.
const YIELDS_IN_CROWD: u32 = 8;

static NO_YIELD_BEFORE: AtomicU64 = AtomicU64::new(0);

/// Long enough for a running thread's cache line to arrive.
#[inline]
pub fn briefly(mut done: impl FnMut() -> bool) -> bool {
    spin(&mut done, run::get().costs.yielding, || !park::is_crowded())
}

/// A lock is held only briefly, so its holder is most likely running.
pub fn for_lock(mut done: impl FnMut() -> bool) -> bool {
    spin(&mut done, run::get().costs.sleeping / 8, || run::get().parallelism > 1)
}

/// Only while every thread that wants a CPU has one.
#[inline]
pub fn before_sleep(done: impl FnMut() -> bool) -> bool {
    spin_and_yield(done, 0, false)
}

/// An event is usually close behind the one that it waits for, so this also lets a crowd go first.
/// If the awaited thread `shares_cpu` with this one, only yielding helps.
#[inline]
pub fn at_gate(done: impl FnMut() -> bool, shares_cpu: bool) -> bool {
    spin_and_yield(done, YIELDS_IN_CROWD, shares_cpu)
}

#[inline]
fn spin_and_yield(mut done: impl FnMut() -> bool, mut yields_in_crowd: u32, shares_cpu: bool) -> bool {
    let (costs, mut start) = (run::get().costs, None);
    let is_worthwhile = || !shares_cpu && !park::is_crowded();
    while !spin(&mut done, costs.yielding, is_worthwhile) {
        let now = sys::cycles();
        if park::is_crowded() {
            let Some(left) = yields_in_crowd.checked_sub(1) else { return false };
            yields_in_crowd = left;
        } else if now.wrapping_sub(*start.get_or_insert(now)) > costs.sleeping {
            return false;
        }
        if !try_yield(now) {
            return spin(&mut done, costs.sleeping / 8, is_worthwhile);
        }
    }
    true
}

fn try_yield(now: u64) -> bool {
    if now < NO_YIELD_BEFORE.load(Relaxed) {
        return false;
    }
    sys::yield_cpu();
    let taken = sys::cycles().saturating_sub(now);
    let slice = SLEEPS_IN_SLICE * run::get().costs.sleeping;
    if taken > slice {
        // The process may have been stopped, for any length of time.
        NO_YIELD_BEFORE.store(now + PAUSE_FOR_LOSS * taken.min(8 * slice), Relaxed);
    }
    true
}

#[inline]
fn spin(done: &mut impl FnMut() -> bool, cycles: u64, worthwhile: impl Fn() -> bool) -> bool {
    let mut start = None;
    while worthwhile() {
        for _ in 0..8 {
            if done() {
                return true;
            }
            spin_loop();
        }
        let now = sys::cycles();
        if now.wrapping_sub(*start.get_or_insert(now)) > cycles {
            break;
        }
    }
    done()
}
