//! What the core knows of the process as a whole, and its last event.

use core::ffi::c_int;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use irs_sched::engine::Object;
use irs_sched::policy::Scope;
use irs_sched::{Kind, Thread};

use super::delivery::handlers::{self, Action, LIBC_SIGNALS};
use super::delivery::timers;
use super::guard::RuntimeGuard;
use super::logical::LogicalThread;
use super::mode::Needs;
use super::scheduler::Scheduler;
use super::thread::{self, Location, ThreadState};
use super::{ordering, run, shadow};
use crate::link::{self, settings};
use crate::os::sys;

/// Whether another process of the job made this one.
pub static IS_CHILD: AtomicBool = AtomicBool::new(false);
pub static HAS_HAD_THREADS: AtomicBool = AtomicBool::new(false);
/// Whether the program has asked for the process's id.
pub static HAS_SHOWN_ID: AtomicBool = AtomicBool::new(false);
pub static HAS_TIMERS: AtomicBool = AtomicBool::new(false);

unsafe extern "Rust" {
    /// In `startup`. Like an allocator it is found by the linker, since any layer may be the first to be called.
    safe fn rust_start_runtime(even_alone: bool) -> bool;
}

/// Starts the runtime if it has not been. Other libraries' constructors run before ours and may call us.
#[cold]
pub fn start_late() -> Option<&'static ThreadState> {
    rust_start_runtime(false).then(thread::current)?
}

/// Starts the runtime for a marked program, even if that runs by itself.
pub fn start_alone() {
    rust_start_runtime(true);
}

#[inline]
pub fn ensure_started() {
    thread::current().or_else(start_late);
}

pub fn has_relatives() -> bool {
    IS_CHILD.load(Relaxed) || sys::has_children()
}

pub fn may_get_signals() -> bool {
    has_relatives() || HAS_TIMERS.load(Relaxed) || sys::has_alarm() || timers::is_any_armed()
}

/// Makes `os_thread` the trace's thread `number`.
pub fn bind(scheduler: &mut Scheduler, number: Thread, os_thread: &ThreadState) {
    link::use_slots_up_to(number);
    let (logical, run) = (LogicalThread::of(number), run::get());
    if !logical.is_started() {
        logical.start();
        shadow::connect(logical);
        if run.needs(Needs::ORDERINGS) {
            ordering::prepare(logical);
        } else if run.tracks_ownership() {
            ordering::prepare_unrecorded(logical);
        }
        let orders_atomics =
            run.policy.order() == Scope::Synchronisation || run.needs(Needs::CHOICES | Needs::ATOMICS);
        logical.slot.ordered_atomics.store(orders_atomics.into(), Relaxed);
    }
    logical.slot.ended.store(0, Relaxed);
    os_thread.logical.store(number, Relaxed);
    link::slot(os_thread.number).waiting.role.store(number, Relaxed);
    scheduler.engine.bind(number, os_thread.number);
}

/// Only the creator's turn changes it.
#[inline]
pub fn has_had_threads() -> bool {
    HAS_HAD_THREADS.load(Relaxed)
}

/// The last event. The thread keeps the turn, so nothing that can be noticed comes after it.
pub fn finish() {
    // The child of a `vfork` shares our memory, and is none of our threads.
    let is_ours =
        |me: &&ThreadState| [settings::get().process_id, me.kernel_id()].contains(&sys::process_id());
    let Some(me) = thread::current().filter(is_ours) else { return };
    let is_in_runtime = me.local().in_runtime.get() && me.presence().location() == Location::Inside;
    if run::get().build.is_none() || is_in_runtime {
        return;
    }
    let mut runtime = RuntimeGuard::enter_forcibly(me);
    runtime.event(Kind::End, |op| op.touch(Object::Output));
    runtime.complete();
    if run::get().counts_synchronisation() {
        runtime.check_total(LogicalThread::of(me.number));
    }
    runtime.await_recorded_end();
    runtime.take_turn(Kind::End);
    link::page().status.finisher.store(me.number, Relaxed);
    runtime.abandon();
}

/// Whether the program has a handler for some signal that may come from outside.
pub fn handles_signals() -> bool {
    let from_outside = (1..=libc::SIGRTMAX())
        .filter(|signal| !FATAL_SIGNALS.contains(signal) && !LIBC_SIGNALS.contains(signal));
    from_outside.map(handlers::action).any(Action::has_handler)
}

pub const FATAL_SIGNALS: [c_int; 5] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGABRT];

pub static HAS_SHARED_MEMORY: AtomicBool = AtomicBool::new(false);

/// Whether another process may be able to see this one's locks.
pub fn has_shared_memory() -> bool {
    HAS_SHARED_MEMORY.load(Relaxed)
}
