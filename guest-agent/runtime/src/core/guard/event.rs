//! Synchronisation as events.
//!
//! An operation is tried, with the turn, until it need not wait. Only the try that succeeds is an event.
//! What it does follows from the state of the objects that it touches, so the order of the events on
//! each object is all that a replay needs.

use core::sync::atomic::Ordering::Relaxed;

use irs_abi::oversight::Cause;
use irs_abi::schedule::Build;
use irs_sched::engine::{Engine, Holder, Object, Wait};
use irs_sched::memory::Atomic;
use irs_sched::policy::{Choice, Hint, Step, TurnOutcome};
use irs_sched::{Kind, Stamp, Thread, checksum};

use super::RuntimeGuard;
use super::sleep::Probe;
use crate::core::logical::{self, LogicalThread};
use crate::core::mode::{self, Needs};
use crate::core::scheduler::Scheduler;
use crate::core::shadow::Access;
use crate::core::{cancel, delivery, doubt, ordering, pacing, process, run, virtual_time};
use crate::link::settings;
use crate::os::clock::real_now;

#[derive(Clone, Copy)]
pub struct Deadline {
    /// On the virtual clock, or on the real one with `--real-time`.
    pub at: u64,
}

/// What may end a wait, other than success.
#[derive(Clone, Copy)]
pub struct Limits<'a> {
    pub deadline: Option<Deadline>,
    pub cancellable: bool,
    /// Whether a signal handler does.
    pub interruptible: Option<fn() -> bool>,
    /// For waits that something outside this process may end.
    pub probe: Option<Probe<'a>>,
}

impl Limits<'_> {
    pub const NONE: Self = Self { deadline: None, cancellable: false, interruptible: None, probe: None };
    pub const CANCELLABLE: Self = Self { cancellable: true, ..Self::NONE };
}

/// Why a wait may end without success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeReason {
    TimedOut,
    Cancelled,
    Interrupted,
}

/// What only the code of an operation knows about the objects that it touches.
#[derive(Clone, Copy, Default)]
pub struct Facts {
    /// The lock that it took, and whether others may share that.
    pub took: Option<(Object, bool)>,
    pub semaphore_value: Option<i32>,
    pub atomic: Option<Atomic>,
}

/// An operation that has succeeded, and is now an event.
pub struct Counted<'a> {
    pub kind: Kind,
    pub memory: &'a [Access],
    pub limits: &'a Limits<'a>,
    pub objects: &'a [Option<Object>],
    pub follows: Option<Stamp>,
    pub facts: Facts,
}

/// One try at an operation. The operation gives its result, or the [`Wait`] that must end before the next try.
pub struct OpContext<'a> {
    pub scheduler: &'a mut Scheduler,
    pub me: Thread,
    /// The moment at which this event will be complete.
    pub stamp: Stamp,
    pub outcome: TurnOutcome,
    site: usize,
    reason: Option<WakeReason>,
    deadline: Option<Deadline>,
    touched: [Option<Object>; 6],
    follows: Option<Stamp>,
    pub(super) facts: Facts,
}

impl OpContext<'_> {
    pub fn engine(&mut self) -> &mut Engine {
        &mut self.scheduler.engine
    }

    /// The event, if this try succeeds, is ordered with all others on `object`.
    pub fn touch(&mut self, object: Object) {
        if !self.touched.contains(&Some(object)) {
            *self.touched.iter_mut().find(|place| place.is_none()).expect("an event touches few objects") =
                Some(object);
        }
    }

    pub fn touch_semaphore(&mut self, semaphore: Object, value: i32) {
        self.touch(semaphore);
        self.facts.semaphore_value = Some(value);
    }

    /// The event comes after `cause`.
    pub fn follow(&mut self, cause: Stamp) {
        self.follows = Some(cause);
    }

    pub fn hold(&mut self, lock: Object, shared: bool) {
        let holder = Holder { thread: self.me, site: self.site };
        self.engine().hold(lock, holder, shared);
        self.facts.took = Some((lock, shared));
    }

    /// Signals up to `most` threads of a queue, and counts them.
    pub fn signal(&mut self, queue: Object, most: usize, bits: u32) -> usize {
        self.touch(queue);
        let signalled = self.scheduler.engine.signal(queue, most, bits, self.stamp);
        self.outcome = TurnOutcome::Signalled { more: self.engine().queue_length(queue) > 0 };
        signalled
    }

    /// Ends a wait on a queue. Gives the reason, unless that was a signal.
    pub fn leave_queue(&mut self, queue: Object) -> Option<WakeReason> {
        if let Some(signal) = self.scheduler.engine.signalled_by(self.me) {
            self.follow(signal);
            return None;
        }
        self.touch(queue);
        self.scheduler.engine.dequeue(queue, self.me);
        self.give_up()
    }

    pub fn is_cancelled(&self) -> bool {
        self.reason == Some(WakeReason::Cancelled)
    }

    /// Why the operation may stop waiting, if it may. The caller must then not wait.
    pub fn give_up(&mut self) -> Option<WakeReason> {
        if let (Some(WakeReason::TimedOut), Some(deadline), false) =
            (self.reason, self.deadline, settings::get().real_time)
        {
            self.touch(Object::Clock);
            self.engine().reach(deadline.at);
            virtual_time::note_virtual_now(self.engine().now());
        }
        self.reason
    }

    /// Lets the operation give up for this reason, as it did in the run that is followed.
    pub fn cut_short(&mut self, reason: WakeReason) {
        self.reason = Some(reason);
    }

    pub fn may_give_up(&self) -> bool {
        self.reason.is_some()
    }

    /// What is left of the operation neither times out nor is cut short.
    pub fn disarm(&mut self) {
        self.deadline = None;
    }

    /// Gives up if it may, and else waits.
    pub fn wait<R>(&mut self, wait: Wait) -> Result<Result<R, WakeReason>, Wait> {
        self.give_up().map(Err).ok_or(wait)
    }
}

impl RuntimeGuard {
    /// An event that never waits.
    pub fn event<R>(&mut self, kind: Kind, act: impl FnOnce(&mut OpContext) -> R) -> R {
        self.event_on(&[], kind, act)
    }

    /// An event that never waits, and that also uses the program's memory.
    pub fn event_on<R>(&mut self, memory: &[Access], kind: Kind, act: impl FnOnce(&mut OpContext) -> R) -> R {
        let mut act = Some(act);
        self.try_until_done(memory, kind, &Limits::NONE, |op| Ok(act.take().expect("tried once")(op)))
    }

    /// An event that is tried until it succeeds, with the wait that it names between the tries.
    pub fn wait<R>(
        &mut self,
        kind: Kind,
        limits: &Limits,
        act: impl FnMut(&mut OpContext) -> Result<R, Wait>,
    ) -> R {
        self.try_until_done(&[], kind, limits, act)
    }

    /// The deadline `duration` from now. Reading the clock is an event.
    pub fn deadline_in(&mut self, duration: u64) -> Deadline {
        let now = if settings::get().real_time { real_now() } else { self.read_clock() };
        Deadline { at: now.saturating_add(duration) }
    }

    pub fn read_clock(&mut self) -> u64 {
        self.event(Kind::Clock, |op| {
            op.touch(Object::Clock);
            virtual_time::note_virtual_now(op.engine().read_clock())
        })
    }

    pub fn begin_thread(&mut self, created: Stamp) {
        if !run::get().orders_only_marks() {
            self.event(Kind::Begin, |op| op.follow(created));
        }
    }

    /// Where it is no event, a thread's end need not wait while its creator, with the turn, creates the next.
    /// The thread needs only to have been entered among the handles.
    pub fn end_thread(&mut self) {
        // SAFETY: it has no preconditions.
        let (me, handle) = (self.me.number, unsafe { libc::pthread_self() });
        if run::get().orders_only_marks() && self.scheduler().handles.contains_key(&handle) {
            self.trade_heap(true);
        } else {
            self.event(Kind::Exit, |op| {
                op.touch(Object::Thread(me));
                delivery::note_exit(op);
            });
            self.complete();
        }
    }

    /// Waits until the event that `BeforeMA` announces may start.
    pub fn begin_marked_event(mut self) {
        self.pass_gate();
        self.before_event(&[]);
        mode::hooked(Needs::EVENT_HOOKS).iter().for_each(|mode| mode.accessing(&mut self, &[]));
        if run::get().marked_events_take_turns() {
            self.take_turn(Kind::Marked);
            self.keep_turn();
        }
    }

    /// Counts the event that `BeforeMA` let start.
    pub fn end_marked_event(&mut self, logical: LogicalThread) {
        if run::get().marked_events_take_turns() {
            self.take_turn(Kind::Marked);
            self.outcome = TurnOutcome::Other;
            let earlier = self.scheduler().engine.touch(Object::UnseenMemory, logical.next_stamp());
            earlier.into_iter().for_each(|earlier| ordering::order(logical, earlier));
        }
        logical.slot.count.store(logical.count() + 1, Relaxed);
    }

    /// From here on the call is scheduled, but does not count on the thread's clock.
    pub fn stop_counting(&mut self) {
        self.complete();
        self.logical = None;
    }

    fn try_until_done<R>(
        &mut self,
        memory: &[Access],
        kind: Kind,
        limits: &Limits,
        mut act: impl FnMut(&mut OpContext) -> Result<R, Wait>,
    ) -> R {
        let mut result = None;
        self.try_repeatedly(memory, kind, limits, &mut |op| act(op).map(|done| result = Some(done)));
        result.expect("the last try succeeded")
    }

    fn try_repeatedly(
        &mut self,
        memory: &[Access],
        kind: Kind,
        limits: &Limits,
        act: &mut dyn FnMut(&mut OpContext) -> Result<(), Wait>,
    ) {
        self.complete();
        self.pass_gate();
        self.describe_step(kind);
        // A new thread runs only once it has been chosen.
        if kind != Kind::Begin {
            self.before_event(memory);
        }
        let modes = mode::hooked(Needs::EVENT_HOOKS);
        let times_out = |deadline: &Deadline| modes.iter().any(|mode| mode.times_out(self, kind, *deadline));
        let mut reason = limits.deadline.filter(times_out).map(|_| WakeReason::TimedOut);
        // A thread that begins has not run yet, and the end of the process may come from a crash.
        let takes_signals = !matches!(kind, Kind::Begin | Kind::End);
        loop {
            if takes_signals {
                self.take_turn(kind);
                if delivery::is_in_use()
                    && self.attend(true)
                    && limits.interruptible.is_some_and(|ends| ends())
                {
                    reason = Some(WakeReason::Interrupted);
                }
            }
            let Err((wait, deadline)) = self.try_once(memory, kind, limits, &mut reason, act) else {
                return;
            };
            if delivery::is_in_use() && self.due(true).is_some() {
                continue;
            }
            modes.iter().for_each(|mode| mode.blocked(self, kind, wait));
            reason = self
                .block(wait, &Limits { deadline: deadline.filter(|_| reason.is_none()), ..*limits })
                .or(reason)
        }
    }

    /// Counts the event if the try succeeds. Else gives what to wait for, and until when.
    #[inline(always)]
    fn try_once(
        &mut self,
        memory: &[Access],
        kind: Kind,
        limits: &Limits,
        reason: &mut Option<WakeReason>,
        act: &mut dyn FnMut(&mut OpContext) -> Result<(), Wait>,
    ) -> Result<(), (Wait, Option<Deadline>)> {
        let modes = mode::hooked(Needs::EVENT_HOOKS);
        let mut op = self.start_try(memory, kind, limits, reason);
        modes.iter().for_each(|mode| mode.trying(&mut op, kind, memory));
        let result = act(&mut op);
        let OpContext { outcome, deadline, ref touched, follows, facts, .. } = op;
        result.map_err(|wait| (wait, deadline))?;
        self.outcome = outcome;
        let traded = self.count(kind, memory.first().map_or(0, |access| access.size), touched, follows);
        for mode in modes {
            let objects = &core::array::from_fn::<_, 7, _>(|at| touched.get(at).copied().unwrap_or(traded));
            mode.counted(self, &Counted { kind, memory, limits, objects, follows, facts });
        }
        Ok(())
    }

    /// An event for a thread that has passed its gate, and has the turn.
    pub(super) fn count_at_once<R>(
        &mut self,
        kind: Kind,
        act: impl Fn(&mut OpContext) -> Option<R>,
    ) -> Option<R> {
        let mut result = None;
        let mut act = |op: &mut OpContext| {
            result = act(op);
            Ok(())
        };
        self.try_once(&[], kind, &Limits::NONE, &mut None, &mut act).ok().and(result)
    }

    fn describe_step(&mut self, kind: Kind) {
        if kind != Kind::Begin && matches!(run::get().policy, Choice::QiThread(_)) {
            self.take_turn(kind);
            let (stack, transfer) = ((&raw const *self).addr(), self.me.local().transfer.take());
            self.hint(Hint::Step(Step { kind, site: self.site, stack, transfer }));
        }
    }

    fn start_try(
        &mut self,
        memory: &[Access],
        kind: Kind,
        limits: &Limits,
        reason: &mut Option<WakeReason>,
    ) -> OpContext<'_> {
        // A new thread that the policy has let run needs no turn to begin.
        if kind != Kind::Begin {
            self.take_turn(kind);
        }
        if let Some(logical) = self.logical.filter(|_| !memory.is_empty()) {
            self.use_memory(logical, memory);
        }
        let me = self.me.number;
        let cancelled = limits.cancellable && self.me.cancel_pending.load(Relaxed) && cancel::is_enabled();
        if cancelled {
            *reason = Some(WakeReason::Cancelled);
        } else if limits.deadline.is_some_and(|deadline| self.has_passed(deadline, limits)) {
            reason.get_or_insert(WakeReason::TimedOut);
        }
        let mut touched = [None; 6];
        touched[0] = limits.cancellable.then_some(Object::Thread(me));
        let stamp = self.logical.map_or(Stamp::default(), LogicalThread::next_stamp);
        let (site, deadline, reason) = (self.site, limits.deadline, *reason);
        OpContext {
            scheduler: self.scheduler(),
            me,
            stamp,
            outcome: TurnOutcome::Other,
            site,
            reason,
            deadline,
            touched,
            follows: None,
            facts: Facts::default(),
        }
    }

    pub fn has_passed(&mut self, deadline: Deadline, limits: &Limits) -> bool {
        if settings::get().real_time {
            if process::has_had_threads() {
                doubt::raise(Cause::RealClock);
            }
            return real_now() >= deadline.at;
        }
        // In a replay, all that came before this event has happened. If it must wait, it timed out.
        let replaying = self.logical.is_some_and(LogicalThread::is_replaying)
            && !limits.probe.is_some_and(Probe::is_open)
            && !pacing::is_paced();
        replaying || self.scheduler().engine.now() >= deadline.at
    }

    /// Gives the heap, if the event used that too.
    fn count(
        &mut self,
        kind: Kind,
        size: usize,
        touched: &[Option<Object>],
        follows: Option<Stamp>,
    ) -> Option<Object> {
        let (run, me, logical) = (run::get(), self.me, self.logical);
        let scheduler = self.scheduler();
        // Atomics take the turn under some policies only, and a replay must trade as its recording did.
        let is_atomic = matches!(kind, Kind::AtomicRead | Kind::AtomicWrite);
        let in_repeatable_order = (logical.is_some() && !is_atomic) || run.build == Some(Build::Marked);
        let in_repeatable_order =
            in_repeatable_order && !(run.is_isolated && scheduler.engine.group(me.number).is_some());
        let traded = (in_repeatable_order && self.trade_heap(kind == Kind::Exit)).then_some(Object::Heap);
        let Some(logical) = logical else { return traded };
        if run.needs(Needs::ORDERINGS) {
            let scheduler = self.scheduler();
            let unseen = run.orders_unseen_accesses().then_some(Object::UnseenMemory);
            let objects = touched.iter().copied().flatten().chain(traded).chain(unseen);
            let earlier = objects.filter_map(|object| scheduler.engine.touch(object, logical.next_stamp()));
            earlier.chain(follows).for_each(|earlier| ordering::order(logical, earlier));
        }
        logical::count_event(logical.slot, logical.count(), checksum::code(kind, size));
        self.stealing = None;
        traded
    }

    /// Gives whether there was anything to trade.
    #[inline(always)]
    fn trade_heap(&mut self, is_ending: bool) -> bool {
        let own = self.me.local();
        let trades = own.wants_to_trade(is_ending);
        if trades {
            own.with_heap(|heap| heap.trade(&mut self.scheduler().pool, is_ending));
        }
        trades
    }
}
