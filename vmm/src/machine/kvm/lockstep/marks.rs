//! Enforces vector-clock traces on marked events. Each process has its own clocks.

use std::collections::{BTreeMap, HashMap};

use irs_trace::{Constraint, Trace};

/// Of the traces that living processes have brought along, together.
pub const MOST_OWN_CONSTRAINTS: usize = 10_000_000;

/// A process, and one of its trace's threads.
pub type Marker = (u32, u32);

#[derive(Default)]
pub struct Marks {
    /// Whether any event has come.
    pub is_used: bool,
    /// The user's trace, which overrides the programs' own. Constraints are in the order of their waiters.
    given: Option<Vec<Constraint>>,
    own: HashMap<u32, Vec<Constraint>>,
    clocks: BTreeMap<Marker, u64>,
    /// By the guest's thread.
    waiting: BTreeMap<u32, Marker>,
}

impl Marks {
    pub fn give(&mut self, trace: &Trace) {
        self.given = Some(trace.constraints().into());
    }

    /// Returns false if there is no room for it.
    pub fn adopt(&mut self, process: u32, trace: &Trace) -> bool {
        self.forget_process(process);
        let has_room = self.own.values().map(Vec::len).sum::<usize>() + trace.constraints().len()
            <= MOST_OWN_CONSTRAINTS;
        self.own.extend(has_room.then(|| (process, trace.constraints().into())));
        has_room
    }

    pub fn begin(&mut self, thread: u32, marker: Marker) {
        self.is_used = true;
        if self.unmet(marker).is_some() {
            self.waiting.insert(thread, marker);
        }
    }

    /// Returns whether that lets a thread go on.
    pub fn complete(&mut self, marker: Marker) -> bool {
        *self.clocks.entry(marker).or_default() += 1;
        let mut waiting = std::mem::take(&mut self.waiting);
        let before = waiting.len();
        waiting.retain(|_, marker| self.unmet(*marker).is_some());
        self.waiting = waiting;
        self.waiting.len() < before
    }

    pub fn reset(&mut self, process: u32) {
        self.clocks.retain(|marker, _| marker.0 != process);
    }

    pub fn holds(&self, thread: u32) -> bool {
        self.waiting.contains_key(&thread)
    }

    pub fn forget_thread(&mut self, thread: u32) {
        self.waiting.remove(&thread);
    }

    pub fn forget_process(&mut self, process: u32) {
        self.reset(process);
        self.own.remove(&process);
    }

    /// What each thread that is held waits for, and how far that other thread is.
    pub fn waits(&self) -> Vec<(Constraint, u64)> {
        let wait = |&marker: &Marker| self.unmet(marker).map(|it| (it, self.clock((marker.0, it.after))));
        self.waiting.values().filter_map(wait).collect()
    }

    fn unmet(&self, marker @ (process, id): Marker) -> Option<Constraint> {
        let (all, event) = (self.given.as_ref().or(self.own.get(&process))?, (id, self.clock(marker)));
        let later = &all[all.partition_point(|it| (it.thread, it.at) < event)..];
        let mut own = later.iter().take_while(|it| (it.thread, it.at) == event);
        own.find(|it| self.clock((process, it.after)) < it.count).copied()
    }

    fn clock(&self, marker: Marker) -> u64 {
        self.clocks.get(&marker).copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_waits_for_the_clocks_of_its_own_process() {
        let mut marks = Marks::default();
        marks.give(&irs_trace::parse_vc("{(2,[2:0])}").unwrap());
        marks.begin(11, (10, 2));
        assert!(!marks.complete((10, 1)) && !marks.complete((20, 1)) && marks.holds(11));
        assert_eq!(marks.waits()[0].1, 1);
        assert!(marks.complete((10, 1)) && !marks.holds(11));
    }
}
