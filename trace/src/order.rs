//! Walks a trace in an order in which a run could meet its constraints.
//!
//! The walk follows one thread until it must wait, then the awaited thread just far enough, and so on.
//! It costs a step for each constraint, however large the clocks are.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use crate::{Constraint, Trace};

/// Yields, for each event that waits, the indices of its constraints. It stops early at a cycle.
pub(crate) struct Walk<'a> {
    constraints: &'a [Constraint],
    /// By thread, from 0.
    lanes: Vec<Lane>,
    /// Threads with the number of events wanted of them. Each waits for the next.
    stack: Vec<(u32, u64)>,
    unvisited: Range<u32>,
}

struct Lane {
    unmet: Range<usize>,
    /// The first constraint that has not been yielded.
    yielded: usize,
    on_stack: bool,
}

impl<'a> Walk<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        let lane = |unmet: Range<usize>| Lane { yielded: unmet.start, unmet, on_stack: false };
        let lanes = (0..=trace.threads).map(|thread| lane(trace.indices_of(thread))).collect();
        Self { constraints: &trace.constraints, lanes, stack: vec![], unvisited: 1..trace.threads + 1 }
    }

    /// The first constraint that keeps `thread` from completing `count` events.
    fn obstacle(&self, thread: u32, count: u64) -> Option<Constraint> {
        let unmet = &self.constraints[self.lanes[thread as usize].unmet.clone()];
        unmet.first().copied().filter(|constraint| constraint.at < count)
    }

    fn descend(&mut self, thread: u32, count: u64) {
        self.lanes[thread as usize].on_stack = true;
        self.stack.push((thread, count));
    }
}

impl Iterator for Walk<'_> {
    type Item = Range<usize>;

    fn next(&mut self) -> Option<Range<usize>> {
        loop {
            let Some(&(thread, wanted)) = self.stack.last() else {
                let thread = self.unvisited.next()?;
                self.descend(thread, u64::MAX);
                continue;
            };
            let Some(Constraint { at, after, count, .. }) = self.obstacle(thread, wanted) else {
                self.lanes[thread as usize].on_stack = false;
                self.stack.pop();
                continue;
            };
            if self.obstacle(after, count).is_some() {
                if self.lanes[after as usize].on_stack {
                    return None;
                }
                self.descend(after, count);
                continue;
            }
            self.lanes[thread as usize].unmet.start += 1;
            if self.obstacle(thread, at + 1).is_none() {
                let lane = &mut self.lanes[thread as usize];
                return Some(core::mem::replace(&mut lane.yielded, lane.unmet.start)..lane.unmet.start);
            }
        }
    }
}

/// The indices of constraints that wait for each other in a ring.
pub(crate) fn find_cycle(trace: &Trace) -> Option<Vec<usize>> {
    let mut walk = Walk::new(trace);
    walk.by_ref().for_each(drop);
    let blocker = |&(thread, _): &(u32, u64)| walk.lanes[thread as usize].unmet.start;
    let closing = trace.constraints[blocker(walk.stack.last()?)].after;
    Some(walk.stack.iter().skip_while(|&&(thread, _)| thread != closing).map(blocker).collect())
}

impl Trace {
    /// The constraints in an order in which a run could meet them, those of one event together.
    pub fn in_execution_order(&self) -> impl Iterator<Item = &[Constraint]> {
        Walk::new(self).map(|indices| &self.constraints[indices])
    }
}
