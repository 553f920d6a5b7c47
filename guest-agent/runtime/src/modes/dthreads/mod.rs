//! Private views of memory, for `--policy dthreads`.
//!
//! From the first `pthread_create` on, each thread is a process ([`spawn`]). The runtime's memory is
//! shared among them, so they are scheduled like any threads. The program's memory is a private mapping
//! of one file, the *base* ([`layout`]). A thread's [`view`] finds what the thread has written, and during
//! its turn hands that as [`patch`]es to the [`store`], from which the others learn of it.
//!
//! A turn starts with a commit of what the thread wrote on its way there, and with a fresh view. It ends
//! with a commit of what the turn itself wrote, such as a lock's word or a stream's buffer.

mod endless;
mod layout;
mod mappings;
mod pagemap;
mod patch;
pub mod spawn;
mod store;
mod view;

use alloc::boxed::Box;
use core::cell::RefCell;
use core::ffi::c_int;
use core::fmt::Display;
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use irs_abi::schedule::SLOTS;
use irs_sched::Thread;
use irs_sched::policy::Hint;

use self::endless::Detector;
use self::view::View;
use crate::core::executor::Executor;
use crate::core::guard::RuntimeGuard;
use crate::core::mode::{Mapping, Mode, Needs};
use crate::core::thread::ThreadState;
use crate::core::{report, run};

/// By thread, once it has a view.
static PRIVATE: [AtomicPtr<Private>; SLOTS] = [const { AtomicPtr::new(ptr::null_mut()) }; SLOTS];

/// What only the thread itself may use.
#[derive(Default)]
struct Private {
    view: RefCell<Option<Box<View>>>,
    spin: RefCell<Detector>,
}

/// For the current thread, or for one that stands still meanwhile.
fn private_of(thread: &ThreadState) -> Option<&'static Private> {
    // SAFETY: only `set_view` stores here, and it stores a leaked box.
    unsafe { PRIVATE[thread.number as usize].load(Acquire).as_ref() }
}

fn set_view(me: &ThreadState, view: View) {
    let private = Private { view: RefCell::new(Some(Box::new(view))), ..Private::default() };
    PRIVATE[me.number as usize].store(Box::leak(Box::new(private)), Release);
}

/// The scheduler is let go meanwhile, so that threads do this work side by side.
fn with_view(runtime: &mut RuntimeGuard, act: impl FnOnce(&mut View, Option<Thread>)) {
    let me = runtime.me;
    let Some(private) = private_of(me) else { return };
    let group = runtime.scheduler().engine.group(me.number);
    runtime.unlock();
    if let Some(view) = private.view.borrow_mut().as_mut() {
        act(view, group);
    }
}

pub struct Dthreads;

impl Mode for Dthreads {
    fn needs(&self) -> Needs {
        Needs::TURN_HOOKS | Needs::PRIVATE_MEMORY | Needs::KERNEL_SIGNALS
    }

    fn executor(&self) -> Option<&'static dyn Executor> {
        Some(&spawn::Processes)
    }

    fn requesting(&self, runtime: &mut RuntimeGuard) {
        with_view(runtime, |view, _| view.seal());
    }

    fn granted(&self, runtime: &mut RuntimeGuard) {
        if !run::get().is_isolated {
            return;
        }
        if runtime.has_turn() {
            with_view(runtime, View::commit);
        }
        with_view(runtime, View::open);
        if !runtime.has_turn() {
            runtime.hint(Hint::Resumed);
        }
    }

    unsafe fn mapping(&self, request: Mapping) -> Option<isize> {
        // SAFETY: passed on to the caller.
        unsafe { mappings::change(request) }
    }

    fn signalling(&self, handle: libc::pthread_t, signal: c_int) -> Option<c_int> {
        mappings::kill_thread(handle, signal)
    }

    fn releasing(&self, runtime: &mut RuntimeGuard) {
        with_view(runtime, View::commit);
    }
}

/// Ends the run because the program does what private views cannot carry.
pub fn refuse(what: impl Display) -> ! {
    report::fail(format_args!(
        "the program {what}, which --policy dthreads cannot carry out, since its threads are processes"
    ))
}

/// Gives the result of a system call that isolation cannot do without.
fn needed(what: &str, result: isize) -> usize {
    usize::try_from(result).unwrap_or_else(|_| {
        report::fail(format_args!("--policy dthreads cannot {what}: the kernel gives error {}", -result))
    })
}
