//! The seam between the core and the modes: what a mode may ask of the core, and the moments at which it is called.
//!
//! An event that need not enter the runtime reaches no hook. A mode that must see all has [`Needs::EVERY_EVENT`].

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ffi::{c_int, c_void};
use core::ops::{BitOr, Range};
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::heap::Fault;
use irs_sched::engine::{Engine, Wait};
use irs_sched::policy::Policy;
use irs_sched::{Kind, Stamp};

use super::delivery::Due;
use super::executor::{self, Executor};
use super::frame::Registers;
use super::guard::{AtomicOperation, Counted, Deadline, OpContext, RuntimeGuard};
use super::journal::{self, Journal};
use super::logical::LogicalThread;
use super::run::{self, RUN};
use super::shadow::Access;
use super::thread::ThreadState;
use crate::os::caller;
use crate::os::cell::StartupCell;

static MODES: StartupCell<&[&dyn Mode]> = StartupCell::new(&[]);

/// A set of things that a mode asks of the core. They are combined with `|`.
#[derive(Clone, Copy)]
pub struct Needs(u32);

impl Needs {
    pub const NOTHING: Self = Self(0);
    /// The hooks around each event, from [`Mode::before_event`] to [`Mode::accessing`].
    pub const EVENT_HOOKS: Self = Self(1);
    /// The hooks around each turn, from [`Mode::requesting`] to [`Mode::releasing`].
    pub const TURN_HOOKS: Self = Self(1 << 1);
    /// The hooks at the runtime's edge, from [`Mode::entered`] to [`Mode::waiting`].
    pub const BOUNDARY_HOOKS: Self = Self(1 << 2);
    /// No event takes the fast path.
    pub const EVERY_EVENT: Self = Self(1 << 3);
    /// Threads take turns, whatever the policy.
    pub const ONE_AT_A_TIME: Self = Self(1 << 4);
    /// The mode chooses who makes each event. So atomics take the turn, and a deadlock waits until no thread can run.
    pub const CHOICES: Self = Self(1 << 5);
    /// The process is one of many runs, which the mode reports on in place of the shared page.
    pub const RERUNS: Self = Self(1 << 6);
    /// The core works out which events come after which, for [`Mode::ordered`].
    pub const ORDERINGS: Self = Self(1 << 7);
    /// The journal is followed while it is written, so both runs must leave and rejoin the order at the same points.
    pub const LIVE_JOURNAL: Self = Self(1 << 8);
    /// Signals and timers are left to the kernel.
    pub const KERNEL_SIGNALS: Self = Self(1 << 9);
    /// Standard input is given in the pieces in which it comes.
    pub const RAW_INPUT: Self = Self(1 << 10);
    /// Threads will not share their memory, so the heap must be ours and libraries must do their own waiting.
    /// It turns on [`Mode::mapping`] and [`Mode::signalling`].
    pub const PRIVATE_MEMORY: Self = Self(1 << 11);
    /// The process may be stopped for any length of real time.
    pub const PAUSES: Self = Self(1 << 12);
    /// Atomic operations take the turn, and so come to [`Mode::atomic`].
    pub const ATOMICS: Self = Self(1 << 13);
    /// The state in which the program makes each call is kept, as a [`caller::Caller`].
    pub const CALLERS: Self = Self(1 << 16);
    /// The hooks of the heap, [`Mode::allocated`] and [`Mode::freeing`].
    pub const HEAP_HOOKS: Self = Self(1 << 17);

    #[inline(always)]
    pub fn has(self, any: Self) -> bool {
        self.0 & any.0 != 0
    }
}

impl BitOr for Needs {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A call of the program's that changes its mappings, with that call's arguments.
#[derive(Clone, Copy)]
pub enum Mapping {
    Map { address: *mut c_void, length: usize, access: c_int, flags: c_int, fd: c_int, offset: i64 },
    Unmap { address: *mut c_void, length: usize },
    Protect { address: *mut c_void, access: c_int },
    Advise { address: *mut c_void, length: usize, advice: c_int },
}

/// A way of running the program, such as recording it. Every hook does nothing unless the mode says otherwise.
#[allow(unused_variables)]
pub trait Mode: Sync {
    fn needs(&self) -> Needs;

    fn executor(&self) -> Option<&'static dyn Executor> {
        None
    }

    fn journal(&self) -> Option<&'static dyn Journal> {
        None
    }

    /// May wrap the policy, or replace it.
    fn policy(&self, usual: Box<dyn Policy>) -> Box<dyn Policy> {
        usual
    }

    /// A compiled trace to follow, in place of the monitor's.
    fn plan(&self) -> Option<&'static [u8]> {
        None
    }

    /// The process has come to have events and a policy. It still has one thread.
    fn begin(&self) {}

    /// The creator has the turn. `entry` is the address of the new thread's function.
    fn created(&self, child: &ThreadState, entry: usize) {}

    /// The thread's last event is complete.
    fn completed(&self, runtime: &mut RuntimeGuard, logical: LogicalThread) {}

    /// The same, as the watchdog has found for a thread that has not come back.
    fn completed_unseen(&self, logical: LogicalThread) {}

    /// May hold up the thread's next event. Gives whether that has served for the plan's waits.
    fn at_gate(&self, runtime: &mut RuntimeGuard, logical: LogicalThread) -> bool {
        false
    }

    /// The count of events at which the thread must next enter the runtime.
    fn next_stop(&self, logical: LogicalThread) -> u64 {
        u64::MAX
    }

    /// The next event of `logical` comes after `earlier`, which was not yet known.
    fn ordered(&self, logical: LogicalThread, earlier: Stamp) {}

    /// The thread's next event takes a signal, or has a timer expire.
    fn delivering(&self, runtime: &mut RuntimeGuard, due: Due) {}

    /// No thread can go on. If this returns, the core reports that.
    fn stuck(&self, engine: Option<&Engine>) {}

    /// The process is about to abort for this fault of the program's.
    fn failing(&self, fault: Fault) {}

    /// The thread has passed its gate, and may be held up here. The event will use `memory`.
    fn before_event(&self, runtime: &mut RuntimeGuard, memory: &[Access]) {}

    /// Whether an operation that has a deadline is to time out if it would have to wait.
    fn times_out(&self, runtime: &mut RuntimeGuard, kind: Kind, deadline: Deadline) -> bool {
        false
    }

    /// An operation is about to be tried.
    fn trying(&self, op: &mut OpContext, kind: Kind, memory: &[Access]) {}

    /// An atomic operation has been made. The mode may say that it read another value.
    fn atomic(&self, op: &mut OpContext, made: &mut AtomicOperation) {}

    /// The thread has passed a fence that binds only the compiler.
    fn compiler_fence(&self, me: &ThreadState) {}

    /// The try must wait.
    fn blocked(&self, runtime: &mut RuntimeGuard, kind: Kind, wait: Wait) {}

    /// The try has succeeded, and been counted.
    fn counted(&self, runtime: &mut RuntimeGuard, event: &Counted) {}

    /// The program is about to make these accesses. With none, it is about to make a marked event.
    fn accessing(&self, runtime: &mut RuntimeGuard, accesses: &[Access]) {}

    /// The thread is about to wait for the turn or a budget.
    fn requesting(&self, runtime: &mut RuntimeGuard) {}

    /// It has been given one of them.
    fn granted(&self, runtime: &mut RuntimeGuard) {}

    /// It is about to give up the turn.
    fn releasing(&self, runtime: &mut RuntimeGuard) {}

    fn allocated(&self, me: &ThreadState, address: usize) {}

    /// Gives whether the mode takes the block, which is then its to release.
    fn freeing(&self, me: &ThreadState, block: Range<usize>) -> bool {
        false
    }

    /// May carry out the call in libc's place, and give its result.
    ///
    /// # Safety
    /// The arguments must suit that call.
    unsafe fn mapping(&self, request: Mapping) -> Option<isize> {
        None
    }

    /// May carry out a `pthread_kill` of another thread in libc's place, and give its result.
    fn signalling(&self, handle: libc::pthread_t, signal: c_int) -> Option<c_int> {
        None
    }

    fn entered(&self, me: &ThreadState) {}

    /// The thread holds no lock, and is about to leave the runtime and make `accesses`.
    fn leaving(&self, me: &ThreadState, accesses: &[Access]) {}

    /// The thread begins to wait, in the frame that has these registers. With `None`, it has stopped waiting.
    fn waiting(&self, me: &ThreadState, frame: Option<&Registers>) {}
}

#[inline(always)]
pub fn all() -> &'static [&'static dyn Mode] {
    MODES.get()
}

/// The modes to call for a group of hooks. While none needs the group, that costs one test of a bit.
#[inline(always)]
pub fn hooked(group: Needs) -> &'static [&'static dyn Mode] {
    if run::get().needs(group) { all() } else { &[] }
}

/// Turns these modes on, and all others off. Their hooks are called in this order.
///
/// # Safety
/// This must be the only thread.
pub unsafe fn install(modes: Vec<&'static dyn Mode>) {
    let needs = modes.iter().fold(Needs::NOTHING, |needs, mode| needs | mode.needs());
    caller::IS_WATCHED.store(needs.has(Needs::CALLERS), Relaxed);
    // SAFETY: passed on to the caller.
    unsafe {
        executor::install(modes.iter().find_map(|mode| mode.executor()));
        journal::install(modes.iter().find_map(|mode| mode.journal()));
        RUN.update(|run| run.needs = needs);
        MODES.update(|all| *all = modes.leak());
    }
}
