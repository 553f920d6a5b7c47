//! Starting, replacing and awaiting processes, past libc's `fork`.

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::oversight::Cause;

use super::{Call, Outcome};
use crate::calls::lifetime;
use crate::core::{delivery, doubt, pacing, process, run, thread};
use crate::link::{self, settings};
use crate::os::{dispatch, sys};

/// The first words of `clone3`'s arguments.
#[derive(Clone, Copy)]
#[repr(C)]
struct CloneArguments {
    flags: u64,
    unused: [u64; 4],
    stack: u64,
}

pub unsafe fn spawn(call: &Call) -> Outcome {
    let [a, b, c, d, e, _] = call.arguments;
    let (flags, stack) = match call.number {
        libc::SYS_fork => (0, 0),
        libc::SYS_vfork => (libc::CLONE_VM | libc::CLONE_VFORK, 0),
        libc::SYS_clone => (a as c_int, b),
        // Some ask with no arguments whether the kernel has this call.
        _ if a == 0 || b < size_of::<CloneArguments>() => return Outcome::Returned(call.make()),
        _ => {
            let CloneArguments { flags, stack, .. } = *(a as *const CloneArguments);
            (flags as c_int, stack as usize)
        }
    };
    let shares_memory = flags & (libc::CLONE_VM | libc::CLONE_SETTLS) != 0;
    if shares_memory && flags & libc::CLONE_VFORK == 0 {
        doubt::raise_here(Cause::ForeignThread, format_args!(""));
    } else {
        lifetime::note_spawn("started a process");
    }
    if shares_memory {
        // The child is not ours, and would die of its first `rdtsc`.
        dispatch::catch_counter(false);
        return Outcome::InPlace;
    }
    if call.number == libc::SYS_clone3 && stack != 0 {
        // Every caller falls back to `clone`, for older kernels.
        return Outcome::Returned(-libc::ENOSYS as isize);
    }
    let fork = || match call.number {
        libc::SYS_clone => sys::call(libc::SYS_clone, [a, 0, c, d, e]),
        _ => call.make(),
    };
    match lifetime::around_fork(fork) {
        0 if stack != 0 => Outcome::OnStack(stack),
        result => Outcome::Returned(result),
    }
}

pub unsafe fn execute(call: &Call) -> isize {
    if run::get().build.is_some() && !doubt::is_raised(Cause::Process) {
        doubt::raise_here(Cause::Exec, format_args!(""));
    }
    // An alarm outlives the program that set it.
    delivery::timers::hand_over();
    delivery::backstop::stop();
    let (executing, id) = (&link::oversight().executing, sys::process_id() as u32);
    executing.store(id, Relaxed);
    pacing::leave();
    dispatch::catch_counter(false);
    let error = call.make();
    dispatch::catch_counter(true);
    pacing::join();
    let _ = executing.compare_exchange(id, 0, Relaxed, Relaxed);
    error
}

pub unsafe fn identify(call: &Call) -> isize {
    process::HAS_SHOWN_ID.store(true, Relaxed);
    call.make()
}

pub unsafe fn wait(call: &Call) -> isize {
    waiting(call.arguments[2] as c_int, || call.make())
}

/// `wait` gives the id of a child, if there was one to tell of.
pub fn waiting(options: c_int, wait: impl FnOnce() -> isize) -> isize {
    let does_nothing_else =
        options & libc::WNOHANG == 0 && !process::has_had_threads() && thread::current().is_some();
    let child = if does_nothing_else { pacing::while_awaiting_child(wait) } else { wait() };
    // SAFETY: with no signal, the call only asks whether the process is there.
    if child > 0 && unsafe { sys::call(libc::SYS_kill, [child as usize, 0]) } == -libc::ESRCH as isize {
        pacing::note_reaped();
    }
    child
}

pub unsafe fn end(call: &Call) -> isize {
    if !settings::get().is_old_format {
        process::finish();
    }
    call.make()
}
