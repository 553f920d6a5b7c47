//! Executions with no fork and no new kernel thread.
//!
//! A *carrier* is a fork of the server that has run the program up to its first `pthread_create`, and taken a
//! [`snapshot`] there. It runs one execution after another from that point, with the [`threads`] as fibers, and with
//! [`kernel`] in place of the real one. So an execution changes nothing but memory.
//!
//! An execution that needs more, or that does not pass, is *declined*: the server runs its order in a fork. So every
//! failure that is reported comes from real threads.

mod carrier;
mod context;
mod kernel;
mod layout;
mod snapshot;
mod thread_pointer;
pub mod threads;

use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};

pub use self::carrier::{Commission, are_allowed, carry};
pub use self::layout::Layout;
use self::snapshot::Snapshot;
use crate::core::delivery::handlers::{self, Action};
use crate::core::process::FATAL_SIGNALS;
use crate::link::settings;
use crate::os::{dispatch, sys};

const STACK_BYTES: usize = 256 << 10;
/// Ids of threads go round as the kernel's do by default.
const THREAD_IDS: Range<i32> = 300..32_768;

static KEPT: AtomicPtr<Kept> = AtomicPtr::new(ptr::null_mut());
/// For Syscall User Dispatch, in place of each thread's own.
static SELECTOR: AtomicU8 = AtomicU8::new(0);
static HAS_PASSED: AtomicBool = AtomicBool::new(false);

/// The memory that is not put back. Zeroes are a valid one.
#[repr(C, align(4096))]
struct Kept {
    /// The stack pointers at which the carrier's own loop and the program's first thread wait.
    carrier: usize,
    program: usize,
    is_executing: bool,
    last_thread_id: i32,
    snapshot: Snapshot,
    signal_stack: [u8; STACK_BYTES],
    stack: [u8; STACK_BYTES],
}

/// Whether this process's threads are fibers.
#[inline]
pub fn are_in_use() -> bool {
    !KEPT.load(Relaxed).is_null()
}

fn with_snapshot<R>(act: impl FnOnce(&mut Snapshot) -> R) -> R {
    // SAFETY: only a carrier asks. A fault would come back here, but the snapshot's methods touch no closed page.
    act(unsafe { &mut (*KEPT.load(Relaxed)).snapshot })
}

/// A program that goes by these is to be as fickle as it is under the kernel.
fn next_thread_id() -> i32 {
    // SAFETY: only a carrier asks, and it has one thread.
    let last = unsafe { &mut (*KEPT.load(Relaxed)).last_thread_id };
    *last = if THREAD_IDS.contains(&(*last + 1)) { *last + 1 } else { THREAD_IDS.start };
    if *last == settings::get().process_id { next_thread_id() } else { *last }
}

/// Leaves the program where it is, and calls `run` on a stack that is not put back. Returns in each [`execute`].
///
/// # Safety
/// This must be the only thread, and `run` must take the snapshot before it executes.
unsafe fn leave_program<T>(run: extern "C" fn(&'static T) -> !, argument: &'static T) {
    let Some(kept) = sys::reserve(None, size_of::<Kept>()).map(|start| start as *mut Kept) else { die() };
    KEPT.store(kept, Relaxed);
    // SAFETY: the memory is fresh, and the kernel only reads the arguments. A function starts below a return address.
    unsafe {
        let signal_stack = [(&raw mut (*kept).signal_stack).addr(), 0, STACK_BYTES];
        if sys::call(libc::SYS_sigaltstack, [signal_stack.as_ptr().addr(), 0]) != 0 {
            die();
        }
        let faults = || FATAL_SIGNALS.into_iter().chain([libc::SIGSYS, libc::SIGTRAP]);
        faults().for_each(|signal| handlers::bypass(signal, Action::on_signal_stack(on_signal)));
        // No handler of the program's must run between executions.
        sys::change_mask(libc::SIG_SETMASK, faults().fold(u64::MAX, |mask, signal| mask & !sys::bit(signal)));
        thread_pointer::prepare();
        if !dispatch::dispatch_by(SELECTOR.as_ptr().addr()) {
            die();
        }
        let top = (&raw mut (*kept).stack).addr() + STACK_BYTES - size_of::<usize>();
        let start = context::fresh(top, [ptr::from_ref(argument).addr(), 0, 0, 0, 0, 0], run as usize);
        context::switch(&raw mut (*kept).program, start);
    }
}

/// Runs the program from the snapshot to its end, and gives whether it passed. Only then is its memory fit to be read.
///
/// # Safety
/// For the function that [`leave_program`] calls, with the memory as the snapshot has it but for the order.
unsafe fn execute() -> bool {
    let (kept, first_thread) = (KEPT.load(Relaxed), thread_pointer::get());
    // SAFETY: passed on to the caller.
    unsafe {
        sys::STAND_IN.update(|stand_in| *stand_in = Some(kernel::serve));
        SELECTOR.store(1, Relaxed);
        (*kept).is_executing = true;
        context::switch(&raw mut (*kept).carrier, (*kept).program);
        (*kept).is_executing = false;
        thread_pointer::set(first_thread);
        SELECTOR.store(0, Relaxed);
        sys::STAND_IN.update(|stand_in| *stand_in = None);
    }
    HAS_PASSED.load(Relaxed)
}

fn finish() -> ! {
    HAS_PASSED.store(true, Relaxed);
    decline()
}

/// Ends the execution, wherever it is and whatever it holds.
fn decline() -> ! {
    let (kept, mut abandoned) = (KEPT.load(Relaxed), 0);
    // SAFETY: during an execution the carrier's loop waits in `execute`.
    unsafe {
        if (*kept).is_executing {
            context::switch(&raw mut abandoned, (*kept).carrier);
        }
    }
    die()
}

/// The server then runs the order in a fork.
fn die() -> ! {
    loop {
        // SAFETY: it takes no pointer.
        unsafe { sys::call_kernel(libc::SYS_exit_group, [1]) };
    }
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    const SEGV_ACCERR: c_int = 2;
    const IS_WRITE: i64 = 1 << 1;
    // SAFETY: the kernel passes both.
    let (code, address, machine) = unsafe {
        ((*info).si_code, (*info).si_addr().addr(), &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext)
    };
    let is_write = machine.gregs[libc::REG_ERR as usize] & IS_WRITE != 0;
    let goes_on = match (signal, code) {
        (libc::SIGSEGV, SEGV_ACCERR) => with_snapshot(|snapshot| snapshot.open(address, is_write)),
        _ => handlers::diverts(signal, code, machine),
    };
    if !goes_on && !thread_pointer::mend(signal, machine) {
        decline();
    }
}
