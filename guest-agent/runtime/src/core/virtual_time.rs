//! Where each virtual clock starts, and the last time that the engine has given.

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use irs_sched::Kind;
use irs_sched::policy::TurnOutcome;
use libc::{CLOCK_REALTIME, clockid_t};

use super::guard::RuntimeGuard;
use super::run;
use crate::os::sys::{self, SECOND};

/// 2026-01-01 00:00:00 UTC.
pub const EPOCH: u64 = 1_767_225_600 * SECOND;

/// Some programs subtract from the monotonic clock.
pub const UPTIME: u64 = 100_000 * SECOND;

/// For signal handlers and foreign threads, which cannot ask the engine.
pub static LAST_VIRTUAL_NOW: AtomicU64 = AtomicU64::new(0);

static PHASE: AtomicU64 = AtomicU64::new(0);
/// Set once anything has depended on it.
pub static HAS_USED_PHASE: AtomicBool = AtomicBool::new(false);
/// Set once the program has asked for the time of day.
pub static HAS_READ_DATE: AtomicBool = AtomicBool::new(false);

/// Makes the clocks start this far into their first second. It comes before any of them is read.
pub fn set_phase(nanoseconds: u64) {
    PHASE.store(nanoseconds % SECOND, Relaxed);
}

pub fn note_virtual_now(now: u64) -> u64 {
    LAST_VIRTUAL_NOW.store(now, Relaxed);
    now
}

pub fn last_virtual_now() -> u64 {
    LAST_VIRTUAL_NOW.load(Relaxed)
}

pub fn start_of(clock: clockid_t) -> u64 {
    if !HAS_USED_PHASE.load(Relaxed) {
        HAS_USED_PHASE.store(true, Relaxed);
    }
    match clock {
        CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE | libc::CLOCK_REALTIME_ALARM | libc::CLOCK_TAI => {
            EPOCH + PHASE.load(Relaxed)
        }
        libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID | ..0 => 0,
        _ => UPTIME + PHASE.load(Relaxed),
    }
}

pub fn yield_turn() -> c_int {
    if let Some(mut runtime) = RuntimeGuard::enter_if_ordering() {
        runtime.event(Kind::Yield, |op| op.outcome = TurnOutcome::Yielded);
    }
    if !run::get().is_ordered() {
        sys::yield_cpu();
    }
    0
}
