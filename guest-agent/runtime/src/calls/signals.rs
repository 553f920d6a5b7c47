//! Sending signals, and waiting for them. Within a process, the two are ordered like a pipe's ends.

use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use irs_sched::Kind;
use irs_sched::engine::{Object, Wait, WaitKind};
use libc::{siginfo_t, sigset_t, timespec};

use super::descriptors::changing_readiness;
use super::error_of;
use super::time::{duration_of, with_timespec};
use crate::core::delivery::{self, Signal, Target, backstop, handlers};
use crate::core::guard::{Limits, Probe, RuntimeGuard, WakeReason};
use crate::core::mode::{self, Needs};
use crate::core::{process, thread};
use crate::link::settings;
use crate::os::errno::{errno, fail_with};
use crate::os::park::Woken;
use crate::os::{dispatch, sys};

/// A handler has run. Gives whether it makes calls fail with `EINTR`, or whether any would if we cannot tell which.
pub fn may_not_restart() -> bool {
    match thread::current().filter(|_| dispatch::is_on()) {
        Some(me) => !me.local().signals.last_restarts(),
        None => (1..=libc::SIGRTMAX())
            .map(sys::signal_action)
            .any(|(handler, flags)| handler > libc::SIG_IGN && flags & libc::SA_RESTART == 0),
    }
}

pub unsafe fn bits(set: *const sigset_t) -> u64 {
    set.cast::<u64>().read()
}

unsafe fn wait(set: *const sigset_t, info: *mut siginfo_t, time: *const timespec) -> c_int {
    let (wanted, Ok(duration)) = (bits(set), duration_of(time)) else { return fail_with(libc::EINVAL) };
    let runtime =
        if delivery::is_in_use() { RuntimeGuard::enter() } else { RuntimeGuard::enter_if_ordering() };
    let Some(mut runtime) = runtime else {
        return backstop::unseen_by_libc(duration, |left| {
            with_timespec(left, |time| real!(sigtimedwait(set, info, time)))
        });
    };
    let is_ready = |_| if sys::pending_signals() & wanted == 0 { Woken::TimedOut } else { Woken::Notified };
    let limits = Limits {
        deadline: duration.map(|duration| runtime.deadline_in(duration)),
        probe: Some(Probe { is_ready: &is_ready, can_wait: false, external: false }),
        interruptible: Some(|| true),
        cancellable: true,
    };
    let outcome = runtime.wait(Kind::Io, &limits, |op| {
        op.touch(Object::Io);
        if op.is_cancelled() {
            return Ok(Err(WakeReason::Cancelled));
        }
        match real!(sigtimedwait(set, info, &sys::timespec(0))) {
            signal @ 1.. => Ok(Ok(signal)),
            _ => op.wait(Wait::Retry(WaitKind::PosixSignal, Object::Io)),
        }
    });
    outcome.unwrap_or_else(|reason| {
        if reason == WakeReason::TimedOut {
            fail_with(libc::EAGAIN)
        } else {
            fail_with(error_of(runtime, reason))
        }
    })
}

pub unsafe extern "C" fn sigtimedwait(
    set: *const sigset_t,
    info: *mut siginfo_t,
    time: *const timespec,
) -> c_int {
    wait(set, info, time)
}

pub unsafe extern "C" fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int {
    wait(set, info, ptr::null())
}

pub unsafe extern "C" fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int {
    loop {
        match wait(set, ptr::null_mut(), ptr::null()) {
            -1 if errno() == libc::EINTR => {}
            -1 => return errno(),
            taken => return (signal.write(taken), 0).1,
        }
    }
}

pub unsafe extern "C" fn pthread_kill(handle: libc::pthread_t, signal: c_int) -> c_int {
    // The handler would run inside the runtime, and the trap knows what to do.
    if handle == libc::pthread_self() {
        return passed!(pthread_kill(handle, signal));
    }
    if delivery::send(Target::Handle(handle), Signal::new(signal, libc::SI_TKILL)) {
        return 0;
    }
    changing_readiness(|| {
        let mut modes = mode::hooked(Needs::PRIVATE_MEMORY).iter();
        modes
            .find_map(|mode| mode.signalling(handle, signal))
            .unwrap_or_else(|| real!(pthread_kill(handle, signal)))
    })
}

pub unsafe extern "C" fn kill(process: libc::pid_t, signal: c_int) -> c_int {
    if process == sys::process_id() && delivery::send(Target::Process, Signal::new(signal, libc::SI_USER)) {
        return 0;
    }
    let send = || real!(kill(process, signal));
    // Only a signal that is blocked can be waited for.
    let is_blocked =
        (1..=64).contains(&signal) && sys::change_mask(libc::SIG_BLOCK, 0) & sys::bit(signal) != 0;
    let is_for_others = process::has_had_threads()
        && !settings::get().is_old_format
        && handlers::action(signal).handler == libc::SIG_DFL;
    if is_blocked || is_for_others { changing_readiness(send) } else { send() }
}

pub unsafe extern "C" fn timer_create(
    clock: libc::clockid_t,
    event: *mut c_void,
    timer: *mut c_void,
) -> c_int {
    process::HAS_TIMERS.store(true, Relaxed);
    passed!(timer_create(clock, event, timer))
}
