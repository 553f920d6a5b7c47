//! Catching what goes past our exports: system calls, by Syscall User Dispatch, and `rdtsc`, by `PR_SET_TSC`.
//!
//! Either raises a signal. Its handler only sends the thread to the [`trampoline`], so the work is done as in any call
//! into the runtime: on the thread's own stack, under its own signal mask, and in a frame that unwinders know.

mod shortcuts;
mod trampoline;

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::oversight::Cause;

use crate::core::delivery::handlers;
use crate::core::doubt;
use crate::link::{self, settings};
use crate::os::dispatch::{CATCHES_CALLS, CATCHES_COUNTER, catch_counter, dispatch_this_thread};
use crate::os::{modules, sys};

/// For the first thread, which must be the only one.
pub fn begin() {
    let refused = |what| doubt::raise_at(Cause::Host, 1, &[], format_args!("{what}"));
    // SAFETY: it takes no pointer, and with this argument only asks.
    let personality = unsafe { sys::call(libc::SYS_personality, [0xffff_ffff]) };
    if personality < 0 || personality as c_int & libc::ADDR_NO_RANDOMIZE == 0 {
        refused("to turn address randomisation off");
    }
    modules::note_system_code();
    if link::oversight().is_sanitized.load(Relaxed) != 0 {
        return doubt::raise_at(Cause::Sanitizer, 1, &[], format_args!(""));
    }
    trampoline::prepare();
    if !dispatch_this_thread() {
        return refused("Syscall User Dispatch, so we cannot see system calls");
    }
    CATCHES_CALLS.store(true, Relaxed);
    // SAFETY: there is one thread.
    unsafe { handlers::adopt(trampoline::divert) };
    // Software KVM accepts the setting and never traps.
    if !settings::get().real_time && link::header().slow_kernel.load(Relaxed) == 0 {
        CATCHES_COUNTER.store(true, Relaxed);
        if !catch_counter(true) {
            CATCHES_COUNTER.store(false, Relaxed);
            refused("PR_SET_TSC, so we cannot see rdtsc");
        }
    }
}
