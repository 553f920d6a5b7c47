//! `--gate trap` and the thesis's prototypes: the monitor keeps the clocks itself, and decides on events.

use irs_sched::plan::{Cursor, Plan};
use irs_sched::{Stamp, Thread};

pub struct TrapGate {
    plan: Vec<u8>,
    /// For each thread of the plan, from thread 1: its clock and its next stop.
    threads: Vec<(u64, Cursor)>,
}

impl TrapGate {
    pub fn new(plan: Vec<u8>) -> Self {
        let mut gate = Self { plan, threads: Vec::new() };
        gate.reset();
        gate
    }

    pub fn reset(&mut self) {
        let plan = Plan::new(&self.plan);
        self.threads = (1..=plan.threads()).map(|thread| (0, plan.start(thread))).collect();
    }

    /// What the event after `count` must still wait for.
    pub fn before(&mut self, thread: Thread, count: u64) -> Option<Stamp> {
        let plan = Plan::new(&self.plan);
        let (_, cursor) = self.threads.get_mut(index(thread))?;
        while cursor.at < count {
            *cursor = plan.advance(*cursor);
        }
        let mut waits = (cursor.at == count).then(|| plan.stop(*cursor).waits)?;
        waits.find(|need| self.threads.get(index(need.thread)).is_some_and(|(clock, _)| *clock < need.count))
    }

    pub fn after(&mut self, thread: Thread, count: u64) {
        if let Some((clock, _)) = self.threads.get_mut(index(thread)) {
            *clock = count.max(*clock);
        }
    }
}

fn index(thread: Thread) -> usize {
    (thread as usize).wrapping_sub(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_waits_for_its_constraints_and_nonsense_is_harmless() {
        let mut gate = TrapGate::new(irs_sched::plan::compile(&irs_trace::parse_vc("{(2,[3:1])}").unwrap()));
        assert_eq!(gate.before(2, 0), None);
        assert_eq!(gate.before(2, 1), Some(Stamp { thread: 1, count: 3 }));
        gate.after(1, 3);
        assert_eq!(gate.before(2, 1), None);
        gate.reset();
        assert!(gate.before(2, 1).is_some());
        assert_eq!([gate.before(0, 0), gate.before(9, 0), gate.before(2, u64::MAX)], [None; 3]);
    }
}
