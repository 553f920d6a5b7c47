//! A real timer, for signals and timers that wait for an event which does not come.
//!
//! A thread may spin on a flag that its handler sets, or be blocked where we cannot see. Then the kernel gets to deliver,
//! and the run may not repeat.

use core::ffi::c_int;
use core::mem;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};

use super::timers::{self, Setting};
use super::{POSTED, Posted};
use crate::core::mode::Needs;
use crate::core::run;
use crate::core::thread::{self, ThreadState};
use crate::link;
use crate::os::clock::real_now;
use crate::os::errno::{errno, set_errno};
use crate::os::sys::{self, MILLISECOND};

const PERIOD: u64 = 250 * MILLISECOND;
/// After so many periods with no event, we stop waiting for one.
const PATIENCE: u32 = 4;
const NONE: i32 = -1;

static TIMER: AtomicI32 = AtomicI32::new(NONE);
/// Whether the timer is going off in every period already.
static IS_PERIODIC: AtomicBool = AtomicBool::new(false);
/// How far all threads had come at the last expiry, and for how many periods they have been there.
static SEEN: (AtomicU64, AtomicU32) = (AtomicU64::new(0), AtomicU32::new(0));
static EXPIRIES: AtomicU32 = AtomicU32::new(0);

/// Makes a call that any handler would interrupt, so that the program does not see ours.
///
/// `call` is given what is left of `duration`, and gives its result and whether that is `EINTR`.
pub fn unseen<R>(duration: Option<u64>, mut call: impl FnMut(Option<u64>) -> (R, bool)) -> R {
    let Some(signals) = thread::current().map(|me| &me.local().signals) else { return call(duration).0 };
    let deadline = duration.filter(|&it| it > 0).map(|duration| real_now().saturating_add(duration));
    let (handled, mut left) = (signals.handled(), duration);
    loop {
        let expiries = EXPIRIES.load(Relaxed);
        let (result, is_interrupted) = call(left);
        if !is_interrupted || EXPIRIES.load(Relaxed) == expiries || signals.handled() != handled {
            return result;
        }
        left = deadline.map(|deadline| deadline.saturating_sub(real_now())).or(duration);
    }
}

/// The same for a libc function that sets `errno`.
pub fn unseen_by_libc(duration: Option<u64>, mut call: impl FnMut(Option<u64>) -> c_int) -> c_int {
    let before = errno();
    unseen(duration, |left| {
        set_errno(before);
        let result = call(left);
        (result, result == -1 && errno() == libc::EINTR)
    })
}

/// The caller holds the scheduler's lock.
pub(super) fn watch_posted() {
    if !IS_PERIODIC.swap(true, Relaxed) {
        set(PERIOD);
    }
}

/// The caller holds the scheduler's lock.
pub(super) fn watch_from(real_deadline: u64) {
    let delay = real_deadline.saturating_sub(real_now()).max(MILLISECOND);
    let has_posted = !POSTED.lock().is_empty();
    IS_PERIODIC.store(has_posted, Relaxed);
    set(if has_posted { delay.min(PERIOD) } else { delay });
}

fn set(delay: u64) {
    if TIMER.load(Relaxed) == NONE {
        let clock = if run::get().needs(Needs::PAUSES) {
            libc::CLOCK_PROCESS_CPUTIME_ID
        } else {
            libc::CLOCK_MONOTONIC
        };
        // SAFETY: zeroes are a valid event, and the kernel writes the id alone.
        unsafe {
            let mut event: libc::sigevent = mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGSYS);
            sys::call(
                libc::SYS_timer_create,
                [clock as usize, &raw const event as usize, TIMER.as_ptr() as usize],
            );
        }
    }
    let setting = Setting::relative(delay, PERIOD).as_timer();
    // SAFETY: the kernel only reads the setting.
    unsafe {
        sys::call(libc::SYS_timer_settime, [TIMER.load(Relaxed) as usize, 0, &raw const setting as usize])
    };
}

/// Changes with each event of the thread's.
fn progress_of(thread: &ThreadState) -> u64 {
    thread.presence().moves().wrapping_add(link::slot(thread.number).count.load(Relaxed))
}

/// In a signal handler, in any thread.
pub fn on_timer() {
    EXPIRIES.fetch_add(1, Relaxed);
    let threads = (1..=link::page().status.highest.load(Relaxed)).filter_map(ThreadState::if_created);
    let progress = threads.map(progress_of).fold(0, u64::wrapping_add);
    let quiet_periods = if SEEN.0.swap(progress, Relaxed) == progress { SEEN.1.load(Relaxed) + 1 } else { 0 };
    SEEN.1.store(quiet_periods, Relaxed);
    let has_timers = timers::check(quiet_periods >= PATIENCE);

    let mut abandoned = None;
    let Some(mut all) = POSTED.try_lock() else { return };
    all.retain_mut(|Posted { signal, thread, is_for_process, seen }| {
        let (shared, is_first) = (ThreadState::of(*thread), abandoned.is_none());
        let progress = progress_of(shared);
        *seen = (progress, if seen.0 == progress && !shared.is_inside() { seen.1 + 1 } else { 0 });
        let gives_up = is_first && (seen.1 >= PATIENCE || shared.has_departed.load(Relaxed));
        if gives_up {
            abandoned = Some((*signal, (!*is_for_process).then(|| shared.kernel_id())));
        }
        !gives_up
    });
    if all.is_empty() && !has_timers {
        set(0);
        IS_PERIODIC.store(false, Relaxed);
    }
    drop(all);
    // Its handler may run here and now, and never return.
    abandoned.into_iter().for_each(|(signal, thread_id)| signal.hand_to_kernel(thread_id));
}

/// Comes before an `exec`, whose program would die of its signal.
pub fn stop() {
    if TIMER.load(Relaxed) != NONE {
        set(0);
        IS_PERIODIC.store(false, Relaxed);
    }
}

pub(super) fn forked() {
    TIMER.store(NONE, Relaxed);
    IS_PERIODIC.store(false, Relaxed);
}
