//! Following the trace: completing one event, and waiting until the next may start.
//!
//! Under a policy that orders, both happen with the turn. Whether a thread has to wait is then decided
//! by that order and not by timing, so trace and policy together are as repeatable as the policy alone.

use core::sync::atomic::Ordering::Relaxed;

use irs_abi::schedule::{Call, Departure};
use irs_sched::engine::Wait;
use irs_sched::plan::Coverage;
use irs_sched::policy::Deed;
use irs_sched::{Kind, Stamp, checksum};

use super::{Limits, Visit};
use crate::role::{self, Role};
use crate::{link, record, report, run, wake, watchdog};

impl Visit {
    /// Deals with the end of the last event, once.
    #[inline(always)]
    pub fn complete(&mut self) {
        if let Some(role) = self.role.filter(|role| role.track.completed.get() != role.count()) {
            self.complete_as(role);
        }
    }

    fn complete_as(&mut self, role: Role) {
        let (count, run) = (role.count(), run::get());
        role.track.completed.set(count);
        if run.traps() {
            link::call(self.me.number, Call::After, [role.number.into(), count]);
        }
        if run.follows_orderings() {
            self.publish_to_stream(role);
        }
        let mark = || checksum::mark(role.slot.checksum.load(Relaxed));
        if role.track.next_mark.get() == count {
            record::mark(role, mark());
            role.track.next_mark.set(checksum::next_mark(count));
        }
        let cursor = role.track.cursor.get();
        if cursor.at != count {
            return;
        }
        let stop = run.plan.stop(cursor);
        if stop.mark.is_some_and(|recorded| recorded != mark()) {
            self.depart(role, Departure::Differs);
        }
        if stop.awaited {
            if run.is_ordered() {
                self.take_turn(Kind::Other);
            }
            if role.publish(count) {
                watchdog::open_gates(self.scheduler(), role, count);
            }
        }
        if stop.waits.is_empty() && !is_at_recorded_end(role) {
            role.track.cursor.set(run.plan.advance(cursor));
        }
    }

    /// Waits until the trace lets the next event start.
    #[inline(always)]
    pub fn pass_gate(&mut self) {
        if let Some(role) = self.role {
            self.pass_gate_as(role);
        }
    }

    fn pass_gate_as(&mut self, role: Role) {
        let (count, run) = (role.count(), run::get());
        if count >= role.track.next_in_stream.get() {
            self.pass_streamed_gate(role);
        }
        while run.traps()
            && let [thread @ (1..), count] =
                link::call(self.me.number, Call::Before, [role.number.into(), count])
        {
            self.await_event(Stamp { thread: thread as u32, count });
        }
        let cursor = role.track.cursor.get();
        if cursor.at == count {
            if !run.traps() {
                run.plan.stop(cursor).waits.for_each(|need| self.await_event(need));
            }
            role.track.cursor.set(run.plan.advance(cursor));
            if is_at_recorded_end(role) {
                self.hold_at_end(role);
            }
        }
    }

    fn await_event(&mut self, need: Stamp) {
        if run::get().is_ordered() {
            self.take_turn(Kind::Other);
        } else if self.locked.is_none() && !self.has_turn && self.role.is_some_and(|role| role.spin_for(need))
        {
            return;
        }
        while !role::is_complete(need) {
            self.sleep_at_gate(need);
        }
    }

    #[cold]
    pub(super) fn sleep_at_gate(&mut self, need: Stamp) {
        let (me, awaited) = (self.me.number, Role::of(need.thread).beacon);
        self.scheduler();
        if wake::enlist(&awaited.published, &awaited.sleepers, need.count) {
            self.scheduler().engine.block(me, Wait::Gate(need), None);
            self.check_stranded(need.thread);
            self.await_state(&Limits::NONE);
        }
        if !self.has_turn {
            self.unlock();
        }
    }

    /// The recording has no more events for this thread. Either the process ends while it waits here, or
    /// the recording was cut short and all go on together, or the run has departed.
    #[cold]
    fn hold_at_end(&mut self, role: Role) {
        if run::get().plan.total(role.number).is_some_and(|total| total.ended) {
            self.depart(role, Departure::GoesOn);
        }
        if run::get().is_ordered() {
            self.take_turn(Kind::Other);
        }
        let me = self.me.number;
        if !self.scheduler().past_recording {
            self.scheduler().engine.block(me, Wait::EndOfTrace, None);
            self.await_state(&Limits::NONE);
        }
    }

    /// Checks a thread that has made its last event against the recording.
    pub fn check_total(&mut self, role: Role) {
        let Some(total) = run::get().plan.total(role.number) else { return };
        if role.count() < total.events {
            self.depart(role, Departure::EndsEarly);
        }
        if role.count() == total.events && role.slot.checksum.load(Relaxed) != total.checksum {
            self.depart(role, Departure::Differs);
        }
    }

    /// Waits until every thread has made all its recorded events.
    pub fn await_recorded_end(&mut self) {
        let plan = run::get().plan;
        if plan.coverage() == Coverage::Whole {
            for thread in 1..=plan.threads() {
                self.await_event(Stamp { thread, count: plan.total(thread).map_or(0, |total| total.events) });
            }
        }
        self.deed = Deed::Other;
    }

    #[cold]
    fn depart(&mut self, role: Role, how: Departure) -> ! {
        // An access is checked at the next hook, which may be on another line.
        let (count, site) = self.me.own().last_slow_access.get();
        let is_that_access = how == Departure::Differs && count == role.count();
        self.me.site.store(if is_that_access { site } else { self.site }, Relaxed);
        self.scheduler();
        report::departed(self.locked.take(), role.number, how)
    }
}

fn is_at_recorded_end(role: Role) -> bool {
    run::get().plan.total(role.number).is_some_and(|total| total.events == role.count())
}
