//! Clocks, sleeps and yields. Every clock shows the engine's virtual time, from a start of its own.

use core::ffi::{c_int, c_uint, c_void};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::oversight::Cause;
use irs_sched::Kind;
use irs_sched::engine::Wait;
use irs_sched::policy::TurnOutcome;
use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, clockid_t, timespec};

use super::error_of;
use crate::core::guard::{Deadline, Limits, RuntimeGuard, WakeReason};
use crate::core::virtual_time::{EPOCH, HAS_READ_DATE};
use crate::core::virtual_time::{LAST_VIRTUAL_NOW, start_of, yield_turn};
use crate::core::{doubt, process};
use crate::link::settings;
use crate::os::clock::{read_real, real_now};
use crate::os::errno::fail_with;
use crate::os::sys::{self, SECOND, nanoseconds};

const MICROSECOND: u64 = 1_000;

fn is_virtual() -> bool {
    process::ensure_started();
    !settings::get().real_time
}

pub fn read(clock: clockid_t) -> u64 {
    if !is_virtual() {
        doubt::raise(Cause::RealClock);
        return read_real(clock);
    }
    let now = RuntimeGuard::enter()
        .map_or_else(|| LAST_VIRTUAL_NOW.fetch_add(MICROSECOND, Relaxed), |mut runtime| runtime.read_clock());
    if start_of(clock) >= EPOCH {
        HAS_READ_DATE.store(true, Relaxed);
    }
    start_of(clock).saturating_add(now)
}

/// A null time is none at all.
pub unsafe fn duration_of(time: *const timespec) -> Result<Option<u64>, c_int> {
    match time.as_ref() {
        Some(time) if !(0..SECOND as i64).contains(&time.tv_nsec) => Err(libc::EINVAL),
        time => Ok(time.copied().map(nanoseconds)),
    }
}

/// For a wait on an object, which takes only two of the clocks.
pub unsafe fn deadline_at(clock: clockid_t, time: *const timespec) -> Result<Option<Deadline>, c_int> {
    if matches!(clock, CLOCK_REALTIME | CLOCK_MONOTONIC) { moment_of(clock, time) } else { Err(libc::EINVAL) }
}

unsafe fn moment_of(clock: clockid_t, time: *const timespec) -> Result<Option<Deadline>, c_int> {
    let at = |time: u64| match is_virtual() {
        true => time.saturating_sub(start_of(clock)),
        false => time.saturating_sub(read_real(clock)).saturating_add(real_now()),
    };
    Ok(duration_of(time)?.map(|time| Deadline { at: at(time) }))
}

/// The moment on the real clock that is as far off as `time` is on the program's.
pub unsafe fn to_real(clock: clockid_t, time: *const timespec) -> timespec {
    if !is_virtual() {
        return *time;
    }
    let left = nanoseconds(*time).saturating_sub(start_of(clock) + LAST_VIRTUAL_NOW.load(Relaxed));
    sys::timespec(read_real(clock).saturating_add(left))
}

pub fn with_timespec<R>(duration: Option<u64>, call: impl FnOnce(*const timespec) -> R) -> R {
    call(duration.map(sys::timespec).as_ref().map_or(core::ptr::null(), core::ptr::from_ref))
}

pub unsafe fn get_time(clock: clockid_t, time: *mut timespec) -> c_int {
    if !is_virtual() {
        doubt::raise(Cause::RealClock);
        return real!(clock_gettime(clock, time));
    }
    if clock > libc::CLOCK_TAI {
        return fail_with(libc::EINVAL);
    }
    *time = sys::timespec(read(clock));
    0
}

/// Gives an error number.
pub unsafe fn sleep_on(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int {
    let is_absolute = flags & libc::TIMER_ABSTIME != 0;
    let (Ok(Some(duration)), Ok(Some(moment))) = (duration_of(time), moment_of(clock, time)) else {
        return libc::EINVAL;
    };
    let Some(mut runtime) = RuntimeGuard::enter() else {
        return real!(clock_nanosleep(
            clock,
            flags,
            &if is_absolute { to_real(clock, time) } else { *time },
            left
        ));
    };
    let deadline = if is_absolute { moment } else { runtime.deadline_in(duration) };
    let limits = Limits { deadline: Some(deadline), interruptible: Some(|| true), ..Limits::CANCELLABLE };
    let reason = runtime.wait(Kind::Sleep, &limits, |op| {
        op.outcome = TurnOutcome::Yielded;
        op.give_up().ok_or(Wait::Sleep)
    });
    if reason == WakeReason::TimedOut {
        return 0;
    }
    if !is_absolute && !left.is_null() {
        let now = if is_virtual() { LAST_VIRTUAL_NOW.load(Relaxed) } else { real_now() };
        *left = sys::timespec(deadline.at.saturating_sub(now));
    }
    error_of(runtime, reason)
}

unsafe fn sleep_for(duration: *const timespec, left: *mut timespec) -> c_int {
    match sleep_on(CLOCK_MONOTONIC, 0, duration, left) {
        0 => 0,
        error => fail_with(error),
    }
}

pub unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    get_time(clock, time)
}

pub unsafe extern "C" fn clock() -> libc::clock_t {
    (read(libc::CLOCK_PROCESS_CPUTIME_ID) / MICROSECOND) as libc::clock_t
}

pub unsafe extern "C" fn sched_yield() -> c_int {
    yield_turn()
}

pub unsafe extern "C" fn nanosleep(duration: *const timespec, left: *mut timespec) -> c_int {
    sleep_for(duration, left)
}

pub unsafe extern "C" fn usleep(microseconds: c_uint) -> c_int {
    sleep_for(&sys::timespec(u64::from(microseconds) * MICROSECOND), ptr::null_mut())
}

pub unsafe extern "C" fn sleep(seconds: c_uint) -> c_uint {
    let mut left = sys::timespec(0);
    sleep_for(&sys::timespec(u64::from(seconds) * SECOND), &raw mut left);
    left.tv_sec as c_uint
}

pub unsafe extern "C" fn clock_nanosleep(
    clock: clockid_t,
    flags: c_int,
    time: *const timespec,
    left: *mut timespec,
) -> c_int {
    sleep_on(clock, flags, time, left)
}

pub unsafe extern "C" fn time(place: *mut libc::time_t) -> libc::time_t {
    let seconds = (read(CLOCK_REALTIME) / SECOND) as libc::time_t;
    place.as_mut().into_iter().for_each(|place| *place = seconds);
    seconds
}

pub unsafe extern "C" fn timespec_get(time: *mut timespec, base: c_int) -> c_int {
    const TIME_UTC: c_int = 1;
    if base == TIME_UTC && get_time(CLOCK_REALTIME, time) == 0 { base } else { 0 }
}

pub unsafe extern "C" fn gettimeofday(time: *mut libc::timeval, zone: *mut c_void) -> c_int {
    if !zone.is_null() {
        zone.cast::<[c_int; 2]>().write([0; 2]);
    }
    if let Some(time) = time.as_mut() {
        let now = sys::timespec(read(CLOCK_REALTIME));
        *time = libc::timeval { tv_sec: now.tv_sec, tv_usec: now.tv_nsec / MICROSECOND as i64 };
    }
    0
}
