//! Drops implied constraints as a run produces them.
//!
//! Each thread has a vector clock of what it is known to come after, and a few earlier versions of it,
//! since the awaited event may lie in the awaited thread's past. Both are bounded. Whatever a clock holds is
//! true, so forgetting can only keep a constraint that was not needed. The result is exact for up to
//! `SLOTS` threads while no awaited event is more than `HISTORY` waits old.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::cmp::Reverse;

use crate::{Constraint, MAX_EVENTS, MAX_THREADS};

/// The width of a clock. Threads whose numbers are equal modulo this displace each other.
const SLOTS: usize = 64;

/// How many versions of its clock a thread keeps.
const HISTORY: usize = 32;

/// A streaming transitive reduction.
///
/// Constraints must come in an order that fits the run: the awaited event has completed, and no thread's
/// `at` decreases.
#[derive(Default)]
pub struct Reducer {
    /// By thread: its clock from each `at` on, oldest first.
    histories: Vec<VecDeque<(u64, Clock)>>,
    /// The clock in the making, kept for its allocation.
    next: Clock,
}

impl Reducer {
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether `constraint` orders anything that the earlier ones do not.
    pub fn keep(&mut self, constraint: Constraint) -> bool {
        self.sift(&mut [constraint]) == 1
    }

    /// Leaves those of `batch` that neither earlier constraints nor the rest of the batch imply.
    /// The constraints of one event must be next to each other.
    pub fn retain(&mut self, batch: &mut Vec<Constraint>) {
        let (mut start, mut kept) = (0, 0);
        while let Some(first) = batch.get(start) {
            let length = batch[start..].iter().take_while(|other| first.shares_waiter(other)).count();
            let needed = self.sift(&mut batch[start..start + length]);
            batch.copy_within(start..start + needed, kept);
            (start, kept) = (start + length, kept + needed);
        }
        batch.truncate(kept);
    }

    /// Moves the needed constraints of one event to the front, and counts them.
    fn sift(&mut self, group: &mut [Constraint]) -> usize {
        let Constraint { thread, at, .. } = group[0];
        let out_of_range = |c: &Constraint| c.thread.max(c.after) > MAX_THREADS || c.count > MAX_EVENTS;
        if group.iter().any(out_of_range) {
            return group.len();
        }
        if self.histories.len() <= thread as usize {
            self.histories.resize_with(thread as usize + 1, VecDeque::new);
        }
        let empty = Clock::default();
        let current = self.histories[thread as usize].back().map_or(&empty, |(_, clock)| clock);
        let is_news = |c: &Constraint, clock: &Clock| c.after != thread && clock.get(c.after) < c.count;
        if !group.iter().any(|constraint| is_news(constraint, current)) {
            return 0;
        }

        self.next.0.clone_from(&current.0);
        for constraint in group.iter().filter(|constraint| is_news(constraint, current)) {
            let history = self.histories.get(constraint.after as usize).into_iter().flatten();
            if let Some((_, clock)) = history.rev().find(|(since, _)| *since < constraint.count) {
                self.next.merge(clock);
            }
        }
        group.sort_unstable_by_key(|constraint| (constraint.after, Reverse(constraint.count)));
        let mut needed = 0;
        for index in 0..group.len() {
            let constraint = group[index];
            if is_news(&constraint, current) && is_news(&constraint, &self.next) {
                self.next.learn(Clock::pack(constraint.after, constraint.count));
                group.swap(needed, index);
                needed += 1;
            }
        }
        self.remember(thread, at);
        needed
    }

    fn remember(&mut self, thread: u32, at: u64) {
        let history = &mut self.histories[thread as usize];
        let retired = match history.back() {
            Some((since, _)) if *since == at => history.pop_back(),
            _ if history.len() == HISTORY => history.pop_front(),
            _ => None,
        };
        let spare = retired.map(|(_, clock)| clock).unwrap_or_default();
        history.push_back((at, core::mem::replace(&mut self.next, spare)));
    }
}

/// Each slot has a thread above its count, or 0.
#[derive(Default)]
struct Clock(Vec<u64>);

impl Clock {
    const COUNT_BITS: u32 = MAX_EVENTS.count_ones();

    fn pack(thread: u32, count: u64) -> u64 {
        u64::from(thread) << Self::COUNT_BITS | count
    }

    fn get(&self, thread: u32) -> u64 {
        match self.0.get(thread as usize % SLOTS) {
            Some(fact) if fact >> Self::COUNT_BITS == thread.into() => fact & MAX_EVENTS,
            _ => 0,
        }
    }

    fn learn(&mut self, fact: u64) {
        let index = (fact >> Self::COUNT_BITS) as usize % SLOTS;
        if self.0.len() <= index {
            self.0.resize(index + 1, 0);
        }
        let slot = &mut self.0[index];
        let same_thread = *slot ^ fact <= MAX_EVENTS;
        *slot = if same_thread { fact.max(*slot) } else { fact };
    }

    fn merge(&mut self, other: &Self) {
        other.0.iter().filter(|&&fact| fact != 0).for_each(|&fact| self.learn(fact));
    }
}
