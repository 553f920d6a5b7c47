//! The kernel's switches that make system calls and `rdtsc` raise signals.

use core::arch::naked_asm;
use core::ffi::c_int;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use libc::{SIGSEGV, SIGSYS};

use super::sys::{self, bit};
use super::{modules, tls};

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;

const DISPATCH_ON: usize = 1;

pub static CATCHES_CALLS: AtomicBool = AtomicBool::new(false);

pub static CATCHES_COUNTER: AtomicBool = AtomicBool::new(false);

/// Whether this process's system calls, and so its signal handlers, are seen.
#[inline]
pub fn is_on() -> bool {
    CATCHES_CALLS.load(Relaxed)
}

/// Whether `rdtsc` may fault, and with it the clocks of the vDSO.
#[inline(always)]
pub fn catches_counter() -> bool {
    CATCHES_COUNTER.load(Relaxed)
}

/// The kernel turns dispatch off in each new thread and process. It passes the setting for `rdtsc` on.
pub fn follow_into_new_thread() {
    if is_on() {
        dispatch_this_thread();
        unblock_ours();
    }
}

pub fn dispatch_this_thread() -> bool {
    dispatch_by(tls::selector_address())
}

/// `selector` is the address of a byte that lasts as long as the thread.
pub fn dispatch_by(selector: usize) -> bool {
    let code = modules::own_code();
    let arguments = [PR_SET_SYSCALL_USER_DISPATCH as usize, DISPATCH_ON, code.start, code.len(), selector];
    // SAFETY: the kernel only reads the selector.
    unsafe { sys::call(libc::SYS_prctl, arguments) == 0 }
}

/// Sets whether this thread's `rdtsc` faults. A new program would die of that, and so would a thread that is not ours.
pub fn catch_counter(is_caught: bool) -> bool {
    let mode = if is_caught { libc::PR_TSC_SIGSEGV } else { libc::PR_TSC_ENABLE };
    // SAFETY: it takes no pointer.
    catches_counter()
        && unsafe { sys::call(libc::SYS_prctl, [libc::PR_SET_TSC as usize, mode as usize]) == 0 }
}

/// For a run that promises nothing, whose waits are quicker by the real counter. This must be the only thread.
pub fn stop_catching_counter() {
    catch_counter(false);
    CATCHES_COUNTER.store(false, Relaxed);
}

/// Lets the system calls of `act` go straight to the kernel.
#[inline(always)]
pub fn untrapped<R>(act: impl FnOnce() -> R) -> R {
    let was_trapping = tls::is_trapping();
    tls::set_trapping(false);
    let result = act();
    tls::set_trapping(was_trapping);
    result
}

/// The signals that bring our traps.
pub const OURS: u64 = bit(SIGSYS) | bit(SIGSEGV);

pub fn unblock_ours() {
    sys::change_mask(libc::SIG_UNBLOCK, OURS);
}

/// What our signal handlers return to.
pub fn restorer() -> usize {
    return_from_signal as *const () as usize + 1
}

/// Unwinders know a signal frame by these very bytes, where the byte before them has no unwind table.
#[unsafe(naked)]
unsafe extern "C" fn return_from_signal() {
    naked_asm!("nop", ".byte 0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0", "syscall")
}
