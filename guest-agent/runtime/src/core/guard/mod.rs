//! A thread's stay in the runtime, from the program's call to the return.
//!
//! The guard takes the scheduler's lock and the turn only when it needs them, and gives back both when it
//! is dropped. Then it works out how far the thread may go before it must come again.

mod atomic;
mod event;
mod gate;
mod memory;
mod signals;
mod sleep;

use core::sync::atomic::Ordering::Relaxed;

use irs_sched::Kind;
use irs_sched::engine::{Reason, State};
use irs_sched::policy::{Hint, Request, TurnOutcome};

use super::frame::SavedFrame;
use super::logical::{self, LogicalThread};
use super::mode::{self, Needs};
use super::scheduler::{self, Locked, Scheduler};
use super::shadow::Access;
use super::thread::{self, Location, ThreadState};
use super::{cancel, delivery, process, run};
use crate::link;
use crate::os::lock::MutexGuard;
use crate::os::tls;

pub use atomic::AtomicOperation;
pub use event::{Counted, Deadline, Facts, Limits, OpContext, WakeReason};
pub use memory::STEALING;
pub use sleep::{Probe, nudge};

pub struct RuntimeGuard {
    pub me: &'static ThreadState,
    /// The clock on which its events count, if they do.
    logical: Option<LogicalThread>,
    site: usize,
    locked: Option<Locked>,
    stealing: Option<MutexGuard<()>>,
    has_turn: bool,
    /// What the policy will be told of this turn.
    pub outcome: TurnOutcome,
}

impl RuntimeGuard {
    /// Gives `None` if the call should go straight to libc: the thread is not one that we schedule, or
    /// this is a signal handler that has interrupted the runtime.
    pub fn enter() -> Option<Self> {
        let me = thread::current().or_else(process::start_late)?;
        (!me.local().in_runtime.get()).then(|| Self::begin(me, None))
    }

    /// For calls that cannot block for long, and enter the runtime only to be counted or put in order.
    pub fn enter_if_ordering() -> Option<Self> {
        let run = run::get();
        if run.counts_synchronisation() || run.is_ordered() { Self::enter() } else { None }
    }

    /// For a marked event, which counts on the clock of `logical`.
    pub fn enter_as(me: &'static ThreadState, logical: LogicalThread) -> Self {
        Self::begin(me, Some(logical))
    }

    /// For a thread that may have been thrown out of the runtime by cancellation or a crash.
    pub fn enter_forcibly(me: &'static ThreadState) -> Self {
        let mut runtime = Self::begin(me, None);
        runtime.has_turn = runtime.state() == State::HasTurn;
        runtime
    }

    fn begin(me: &'static ThreadState, logical: Option<LogicalThread>) -> Self {
        let site = tls::site();
        shut_program_out(me);
        let run = run::get();
        let logical = logical.or_else(|| run.counts_synchronisation().then(|| LogicalThread::of(me.number)));
        let mut runtime = Self {
            me,
            logical,
            site,
            locked: None,
            stealing: None,
            has_turn: false,
            outcome: TurnOutcome::Prepared,
        };
        runtime.come_inside();
        // A marked event keeps the turn from `BeforeMA` to `AfterMA`.
        if run.marked_events_take_turns() {
            runtime.has_turn = runtime.state() == State::HasTurn;
        }
        runtime
    }

    /// Enters the runtime again after [`Self::leave`].
    fn resume(&mut self) {
        shut_program_out(self.me);
        self.come_inside();
    }

    #[inline(always)]
    fn come_inside(&mut self) {
        mode::hooked(Needs::BOUNDARY_HOOKS).iter().for_each(|mode| mode.entered(self.me));
        if self.me.come_inside() == Location::Settled {
            self.rejoin_order();
        }
    }

    #[cold]
    fn rejoin_order(&mut self) {
        // An arbiter may have let it in before it came.
        if self.state() == State::Outside {
            self.wake_from_outside(Reason::Ready);
        }
        self.await_grant();
    }

    #[inline(always)]
    pub fn scheduler(&mut self) -> &mut Scheduler {
        self.locked.get_or_insert_with(scheduler::lock)
    }

    /// The clock on which its events count, if they do.
    pub fn logical(&self) -> Option<LogicalThread> {
        self.logical
    }

    /// Where the program called from.
    pub fn site(&self) -> usize {
        self.site
    }

    pub fn has_turn(&self) -> bool {
        self.has_turn
    }

    /// Whether it holds up no other thread, having neither the turn nor the scheduler's lock.
    pub fn holds_nothing(&self) -> bool {
        self.locked.is_none() && !self.has_turn
    }

    /// Lets the modes hold up the thread before its next event.
    #[inline(always)]
    fn before_event(&mut self, memory: &[Access]) {
        mode::hooked(Needs::EVENT_HOOKS).iter().for_each(|mode| mode.before_event(self, memory));
    }

    pub fn unlock(&mut self) {
        self.locked = None;
    }

    #[inline(always)]
    fn state(&mut self) -> State {
        let me = self.me.number;
        self.scheduler().engine.state(me)
    }

    /// What the policy's budgets are measured in.
    fn work(&self) -> u64 {
        self.logical.filter(|_| run::get().is_instrumented()).map_or(0, LogicalThread::count)
    }

    pub fn take_turn(&mut self, kind: Kind) {
        while !self.has_turn {
            self.request(Request::Turn(kind));
        }
    }

    pub fn hint(&mut self, hint: Hint) {
        let me = self.me.number;
        self.scheduler().engine.hint(me, hint);
    }

    pub fn request(&mut self, request: Request) {
        mode::hooked(Needs::TURN_HOOKS).iter().for_each(|mode| mode.requesting(self));
        let (me, work) = (self.me.number, self.work());
        self.scheduler().engine.request(me, request, work);
        self.await_grant();
    }

    /// Waits until the policy gives this thread the turn or a budget.
    pub fn await_grant(&mut self) {
        self.await_state(&Limits::NONE);
    }

    #[inline(always)]
    pub fn give_back_turn(&mut self) {
        if self.has_turn {
            self.finish_turn();
        }
    }

    fn finish_turn(&mut self) {
        mode::hooked(Needs::TURN_HOOKS).iter().for_each(|mode| mode.releasing(self));
        // With no order, the others may be hard at work unseen, so a yield must not hurry their timeouts.
        // Nor may it where a mode chooses the threads, since that knows better who is getting anywhere.
        let is_trusted = run::get().is_ordered() && !run::get().needs(Needs::CHOICES);
        let outcome = if is_trusted { self.outcome } else { TurnOutcome::Other };
        let (me, work) = (self.me.number, self.work());
        self.scheduler().engine.finish(me, outcome, work);
        self.await_grant();
    }

    /// Carries out the event just counted, by a call that may take a while. The turn is kept, unless the
    /// watchdog finds the thread stuck there.
    pub fn call<R>(&mut self, place: Location, call: impl FnOnce() -> R) -> R {
        self.unlock();
        let mut frame = SavedFrame::default();
        if place == Location::Settled {
            frame.show(self.me)
        } else {
            mode::hooked(Needs::BOUNDARY_HOOKS).iter().for_each(|mode| mode.leaving(self.me, &[]));
        }
        self.me.go_to(place);
        let result = call();
        self.come_inside();
        result
    }

    /// Makes a call that only the outside world can end, and lets the other threads go on meanwhile.
    pub fn outside<R>(&mut self, call: impl FnOnce() -> R) -> R {
        self.complete();
        self.take_turn(Kind::Other);
        mode::hooked(Needs::TURN_HOOKS).iter().for_each(|mode| mode.granted(self));
        let me = self.me.number;
        self.scheduler().engine.go_outside(me);
        self.has_turn = false;
        self.check_idle();
        self.call(Location::Settled, || {
            cancel::forward_own();
            call()
        })
    }

    /// Returns to the program with the turn.
    pub fn keep_turn(mut self) {
        self.has_turn = false;
    }

    /// For a thread that will never come again.
    pub fn abandon(mut self) {
        self.unlock();
        core::mem::forget(self);
    }

    /// Returns to the program. `accesses` is the memory of the event that starts now, with its code.
    fn leave(&mut self, accesses: Option<(&[Access], u32)>) {
        self.give_back_turn();
        self.unlock();
        if run::get().steals_memory() {
            self.stealing.get_or_insert_with(|| STEALING.lock());
        }
        if let Some(logical) = self.logical {
            if let Some((accesses, code)) = accesses {
                if run::get().steals_memory() {
                    self.use_memory(logical, accesses);
                }
                logical::count_event(logical.slot, logical.count(), code);
            }
            logical.run_until(next_entry(self.me));
        }
        let accesses = accesses.map_or(&[][..], |(accesses, _)| accesses);
        mode::hooked(Needs::BOUNDARY_HOOKS).iter().for_each(|mode| mode.leaving(self.me, accesses));
        self.me.go_to(Location::Program);
        self.stealing = None;
        if run::get().is_instrumented() {
            tls::set_slot(self.logical.map(|logical| logical.slot));
        }
        self.me.local().in_runtime.set(false);
        tls::set_trapping(true);
        if self.me.cancels_asynchronously.load(Relaxed) {
            cancel::defer(false);
        }
    }
}

#[inline(always)]
fn shut_program_out(me: &ThreadState) {
    me.local().in_runtime.set(true);
    tls::set_slot(None);
    tls::set_trapping(false);
    if me.cancels_asynchronously.load(Relaxed) {
        cancel::defer(true);
    }
}

/// The count at which the current thread must come again, whatever the plan says.
pub fn next_entry(me: &ThreadState) -> u64 {
    let run = run::get();
    if run.needs(Needs::EVERY_EVENT) || run.marked_events_take_turns() {
        return 0;
    }
    let recorded = || delivery::next_recorded(me.number, link::slot(me.number).count.load(Relaxed));
    me.local()
        .budget_end
        .get()
        .min(delivery::is_in_use().then(recorded).flatten().map_or(u64::MAX, |next| next.0))
}

impl Drop for RuntimeGuard {
    fn drop(&mut self) {
        // A thread that waits for this event would at once want the lock.
        let run = run::get();
        if run.plan_is_given && run.runs_freely() && !run.needs(Needs::ORDERINGS | Needs::TURN_HOOKS) {
            self.give_back_turn();
            self.unlock();
        }
        self.complete();
        self.leave(None);
    }
}
