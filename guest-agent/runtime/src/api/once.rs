//! One-time initialisation: `pthread_once`, and C++'s function-local statics.

use core::arch::naked_asm;
use core::ffi::c_int;
use core::ptr;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use irs_sched::Kind;
use irs_sched::engine::{Object, Wait, WaitKind};
use libc::pthread_once_t;

use super::locks::field;
use super::{CONTINUE_UNWIND, atomics, futex};
use crate::visit::{Limits, Visit};
use crate::{heap, isolation, tls};

const DONE: c_int = 2;

/// One `pthread_once` that a thread is in, on that thread's stack.
struct Running {
    flag: usize,
    outer: usize,
}

pub unsafe fn once(flag: *mut pthread_once_t, routine: extern "C" fn()) -> c_int {
    let is_done = || field(flag, 0) == DONE;
    // To skip the event whenever the flag is done would make the events depend on timing. But a thread
    // may skip it once it has seen that itself, if the address cannot have passed to another flag.
    let seen = tls::context().map(|me| &me.own().finished_once).map(|all| &all[flag.addr() / 4 % all.len()]);
    let seen = seen.filter(|_| !heap::ARENAS.contains(&flag.addr()));
    if is_done() && seen.is_some_and(|seen| seen.get() == flag.addr()) {
        return 0;
    }
    let Some(mut visit) = Visit::enter_if_ordering() else { return real!(pthread_once(flag, routine)) };
    let (me, lock) = (visit.me, Object::At(flag.addr()));
    let must_run = visit.wait(Kind::Lock, &Limits::NONE, |attempt| {
        if !attempt.engine().holders(lock).is_empty() {
            return Err(Wait::Retry(WaitKind::Mutex, lock));
        }
        attempt.touch(lock);
        Ok((!is_done()).then(|| attempt.hold(lock, false)).is_some())
    });
    drop(visit);
    if must_run {
        let running = Running { flag: flag.addr(), outer: me.own().running_once.get() };
        me.own().running_once.set(&raw const running as usize);
        run_watched(flag, routine);
        leave_innermost();
    }
    seen.inspect(|seen| seen.set(flag.addr()));
    0
}

/// A frame whose personality routine hears of an exception or cancellation that passes through it.
#[unsafe(naked)]
unsafe extern "C" fn run_watched(flag: *mut pthread_once_t, routine: extern "C" fn()) {
    unsafe extern "C" fn run(flag: *mut pthread_once_t, routine: extern "C" fn()) {
        real!(pthread_once(flag, routine));
    }
    unsafe extern "C" fn personality(_version: c_int, actions: c_int) -> c_int {
        const CLEANUP_PHASE: c_int = 2;
        if actions & CLEANUP_PHASE != 0 {
            leave_innermost();
        }
        CONTINUE_UNWIND
    }
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {personality}",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {run}",
        "pop rax",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        personality = sym personality,
        run = sym run,
    )
}

unsafe fn leave_innermost() {
    let Some(mut visit) = Visit::enter() else { return };
    let running = &*(visit.me.own().running_once.get() as *const Running);
    visit.me.own().running_once.set(running.outer);
    visit.event(Kind::Unlock, |attempt| {
        let (me, lock) = (attempt.me, Object::At(running.flag));
        attempt.touch(lock);
        attempt.engine().let_go(lock, me);
        attempt.engine().wake_retriers(lock, usize::MAX);
    });
}

// The compiler tests a guard's first byte with an instrumented load, so our stores must be events too.
const INITIALISED: u32 = 1;
const BUSY: u32 = 1 << 8;
const AWAITED: u32 = 1 << 16;

unsafe fn guard_event<R>(guard: *mut u32, act: impl FnOnce(&AtomicU32) -> R) -> R {
    isolation::in_turn(|| atomics::event(Kind::AtomicWrite, guard, || act(AtomicU32::from_ptr(guard))))
}

unsafe fn guard_futex(guard: *mut u32, command: c_int, value: u32) {
    futex::futex(guard, command | libc::FUTEX_PRIVATE_FLAG, value, ptr::null(), 0, 0);
}

unsafe fn end_guard(guard: *mut u32, state: u32) {
    if guard_event(guard, |word| word.swap(state, SeqCst)) & AWAITED != 0 {
        guard_futex(guard, libc::FUTEX_WAKE, i32::MAX as u32);
    }
}

export! {
    fn pthread_once(flag: *mut pthread_once_t, routine: extern "C" fn()) -> c_int {
        once(flag, routine)
    }

    fn __cxa_guard_acquire(guard: *mut u32) -> c_int {
        let next = |state| (state & INITIALISED == 0).then_some(if state == 0 { BUSY } else { BUSY | AWAITED });
        loop {
            match guard_event(guard, |word| word.fetch_update(SeqCst, SeqCst, next)) {
                Err(_) => return 0,
                Ok(0) => return 1,
                Ok(_) => guard_futex(guard, libc::FUTEX_WAIT, BUSY | AWAITED),
            }
        }
    }

    fn __cxa_guard_release(guard: *mut u32) { end_guard(guard, INITIALISED) }
    fn __cxa_guard_abort(guard: *mut u32) { end_guard(guard, 0) }
}
