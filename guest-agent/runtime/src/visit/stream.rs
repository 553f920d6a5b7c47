//! Following orderings that arrive while the run goes on.
//!
//! A plan tells a thread beforehand where it is awaited, and a stream may tell it too late. So a thread
//! publishes its clock at every visit, and it makes one at the latest where the journal so far ends.

use core::sync::atomic::Ordering::Relaxed;

use irs_sched::Stamp;

use super::Visit;
use crate::journal::{self, follow};
use crate::role::{self, Role};
use crate::{link, spin, watchdog};

impl Visit {
    pub(super) fn publish_to_stream(&mut self, role: Role) {
        if role.publish(role.count()) {
            watchdog::open_gates(self.scheduler(), role, role.count());
        }
    }

    /// Waits until the primary has made the next event, and all that came before it there is complete here.
    #[cold]
    pub(super) fn pass_streamed_gate(&mut self, role: Role) {
        let at = Stamp { thread: role.number, count: role.count() };
        let gate = follow::try_gate(at).or_else(|| {
            self.give_back_turn();
            self.unlock();
            follow::await_gate(at)
        });
        let Some((needs, next)) = gate else { return self.leave_stream(role) };
        role.track.next_in_stream.set(next);
        needs.into_iter().for_each(|need| self.await_streamed(need));
    }

    fn await_streamed(&mut self, need: Stamp) {
        let is_complete =
            || role::is_complete(need) || link::slot(need.thread).count.load(Relaxed) > need.count;
        if is_complete() || (self.locked.is_none() && !self.has_turn && spin::at_gate(is_complete, false)) {
            return;
        }
        link::use_slots_up_to(need.thread);
        loop {
            // With the lock, so that whoever leaves the stream finds this thread asleep or has stopped it.
            self.scheduler();
            if is_complete() || !journal::follows() {
                break;
            }
            self.sleep_at_gate(need);
        }
        if !self.has_turn {
            self.unlock();
        }
    }

    fn leave_stream(&mut self, role: Role) {
        role.track.next_in_stream.set(u64::MAX);
        for thread in 1..=link::page().status.highest.load(Relaxed) {
            watchdog::open_gates(self.scheduler(), Role::of(thread), u64::MAX);
        }
        if !self.has_turn {
            self.unlock();
        }
    }
}
