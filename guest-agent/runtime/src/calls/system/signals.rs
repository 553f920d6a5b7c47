//! The calls that handle, send and await signals, and those that set timers.

use core::ffi::c_int;

use irs_sched::Kind;
use irs_sched::engine::{Object, Wait, WaitKind};
use libc::{itimerspec, itimerval, siginfo_t};

use super::Call;
use crate::calls::descriptors::{changing_readiness, is_ordering};
use crate::calls::polling::duration_of_timeval;
use crate::calls::{streams, time};
use crate::core::delivery::handlers::{self, Action};
use crate::core::delivery::timers::{self, Id, Setting};
use crate::core::delivery::{self, Signal, Target, backstop};
use crate::core::guard::{Limits, Probe, RuntimeGuard, WakeReason};
use crate::core::{cancel, pacing, thread};
use crate::link::settings;
use crate::os::dispatch;
use crate::os::park::Woken;
use crate::os::sys::{self, SECOND, nanoseconds};

pub unsafe fn set_action(call: &Call) -> isize {
    let [signal, new, old, size, ..] = call.arguments;
    if size != size_of::<u64>() {
        return call.make();
    }
    match handlers::change(signal as c_int, (new as *const Action).as_ref().copied()) {
        Ok(before) => ((old as *mut Action).as_mut().map(|old| *old = before), 0).1,
        Err(error) => error,
    }
}

pub unsafe fn set_mask(call: &Call) -> isize {
    handlers::change_mask(call.arguments)
}

pub unsafe fn send(call: &Call) -> isize {
    let [a, b, c, d, ..] = call.arguments;
    let given = |info: usize| (info as *const siginfo_t).as_ref().copied();
    let (process, thread, number, info) = match call.number {
        libc::SYS_kill => (a as i32, None, b, None),
        libc::SYS_rt_sigqueueinfo => (a as i32, None, b, given(c)),
        libc::SYS_tkill => (sys::process_id(), Some(a as i32), b, None),
        libc::SYS_tgkill => (a as i32, Some(b as i32), c, None),
        _ => (a as i32, Some(b as i32), c, given(d)),
    };
    let (number, Some(me)) = (number as c_int, thread::current()) else { return call.make() };
    if number == 0 || handlers::LIBC_SIGNALS.contains(&number) || ![0, sys::process_id()].contains(&process) {
        return call.make();
    }
    if thread == Some(me.kernel_id()) {
        // A failed assertion has printed its message.
        if number == libc::SIGABRT {
            streams::let_go();
        }
        me.local().signals.expect(number);
        return call.make();
    }
    let signal =
        Signal::new(number, if thread.is_some() { libc::SI_TKILL } else { libc::SI_USER }).with_info(info);
    match thread.map_or(Target::Process, Target::KernelId) {
        target if process != 0 && delivery::send(target, signal) => 0,
        _ if settings::get().is_old_format => call.make(),
        _ => changing_readiness(|| call.make()),
    }
}

/// `pause` and `sigsuspend`.
pub unsafe fn suspend(call: &Call) -> isize {
    let me = thread::current()
        .filter(|me| delivery::is_controlled() && is_ordering() && !me.local().in_runtime.get());
    let Some(signals) = me.map(|me| &me.local().signals) else {
        return backstop::unseen(None, |_| {
            let result = call.make();
            (result, result == -libc::EINTR as isize)
        });
    };
    let handled = signals.handled();
    let mask = (call.number == libc::SYS_rt_sigsuspend).then(|| *(call.arguments[0] as *const u64));
    let usual_mask = mask.map(|mask| sys::change_mask(libc::SIG_SETMASK, mask & !dispatch::OURS));
    let is_over = |_| if signals.handled() == handled { Woken::TimedOut } else { Woken::Notified };
    let probe = Some(Probe { is_ready: &is_over, can_wait: false, external: false });
    let reason = RuntimeGuard::enter().map(|mut runtime| {
        runtime.wait(Kind::Io, &Limits { probe, interruptible: Some(|| true), ..Limits::CANCELLABLE }, |op| {
            op.touch(Object::Io);
            let has_run = (is_over(0) == Woken::Notified).then_some(WakeReason::Interrupted);
            op.give_up().or(has_run).ok_or(Wait::Retry(WaitKind::Io, Object::Io))
        })
    });
    usual_mask.map(|mask| sys::change_mask(libc::SIG_SETMASK, mask));
    if reason == Some(WakeReason::Cancelled) {
        cancel::act();
    }
    -libc::EINTR as isize
}

pub unsafe fn timer(call: &Call) -> isize {
    let [a, b, c, d, ..] = call.arguments;
    let done = match call.number {
        libc::SYS_timer_create => {
            let result = call.make();
            if result == 0 {
                timers::note_created(*(c as *const c_int), a as _, (b as *const libc::sigevent).as_ref());
            }
            return result;
        }
        libc::SYS_timer_delete => return (timers::forget(Id::Posix(a as c_int)), call.make()).1,
        libc::SYS_alarm => {
            let before = timers::change(Id::Alarm, Some(Setting::relative(a as u32 as u64 * SECOND, 0)));
            // The kernel rounds to the nearest second, but never to none.
            before.map(|Setting { value, .. }| ((value + SECOND / 2) / SECOND).max(value.min(1)) as isize)
        }
        libc::SYS_setitimer | libc::SYS_getitimer if a as c_int == libc::ITIMER_REAL => {
            let (new, old) = if call.number == libc::SYS_setitimer { (Some(b), c) } else { (None, b) };
            interval_timer(new, old as _)
        }
        libc::SYS_timer_settime => timer_with_clock(Id::Posix(a as c_int), Some((b, c)), d as _),
        libc::SYS_timer_gettime => timer_with_clock(Id::Posix(a as c_int), None, b as _),
        libc::SYS_timerfd_settime => timer_with_clock(Id::Descriptor(a as c_int), Some((b, c)), d as _),
        libc::SYS_timerfd_gettime => timer_with_clock(Id::Descriptor(a as c_int), None, b as _),
        _ => None,
    };
    done.unwrap_or_else(|| in_kernel(call))
}

/// For a timer that is not ours to keep.
unsafe fn in_kernel(call: &Call) -> isize {
    let [a, b, c, ..] = call.arguments;
    let is_zero = |setting: usize| setting == 0 || *(setting as *const [u64; 2]).add(1) == [0; 2];
    let result = call.make();
    let is_armed = match call.number {
        _ if result < 0 => false,
        libc::SYS_alarm => a as u32 != 0,
        libc::SYS_setitimer => a as c_int == libc::ITIMER_REAL && !is_zero(b),
        libc::SYS_timer_settime | libc::SYS_timerfd_settime => !is_zero(c),
        _ => false,
    };
    if is_armed {
        pacing::note_real_timer();
    }
    // A handler that runs raises its own doubt, but a descriptor and a timer that is asked have none.
    if (is_armed && call.number == libc::SYS_timerfd_settime)
        || matches!(call.number, libc::SYS_getitimer | libc::SYS_timer_gettime)
    {
        timers::doubt_real_timer();
    }
    result
}

unsafe fn interval_timer(new: Option<usize>, old: *mut itimerval) -> Option<isize> {
    let new = new.map(|new| (new as *const itimerval).as_ref().copied().unwrap_or(core::mem::zeroed()));
    let is_valid = |time: libc::timeval| time.tv_sec >= 0 && (0..1_000_000).contains(&time.tv_usec);
    if new.is_some_and(|new| !is_valid(new.it_value) || !is_valid(new.it_interval)) {
        return None;
    }
    let new = new.map(|new| {
        Setting::relative(duration_of_timeval(new.it_value), duration_of_timeval(new.it_interval))
    });
    let before = timers::change(Id::Alarm, new)?;
    if let Some(old) = old.as_mut() {
        *old = before.as_interval_timer();
    }
    Some(0)
}

/// `new` is the flags, and the address of the setting.
unsafe fn timer_with_clock(id: Id, new: Option<(usize, usize)>, old: *mut itimerspec) -> Option<isize> {
    let new = match new {
        None => None,
        Some((flags, setting)) => {
            let itimerspec { it_value, it_interval } = (setting as *const itimerspec).as_ref()?;
            let is_valid = |time| time::duration_of(time).is_ok() && (*time).tv_sec >= 0;
            if !is_valid(it_value) || !is_valid(it_interval) {
                return None;
            }
            let is_absolute = flags as c_int & libc::TIMER_ABSTIME != 0;
            Some(Setting {
                is_absolute,
                ..Setting::relative(nanoseconds(*it_value), nanoseconds(*it_interval))
            })
        }
    };
    let before = timers::change(id, new)?;
    if let Some(old) = old.as_mut() {
        *old = before.as_timer();
    }
    Some(0)
}
