//! Threads that sleep until the trace lets them go on.
//!
//! A trace speaks of *roles*. A marked program hands them out with `thread_reg`; in any other, each
//! thread plays the role of its own number.

use alloc::collections::{BTreeMap, BTreeSet};

use super::{Engine, State};
use crate::{Stamp, Thread};

#[derive(Default)]
pub(super) struct Gates {
    sleepers: BTreeSet<(Stamp, Thread)>,
    players: BTreeMap<Thread, Thread>,
}

impl Gates {
    pub fn add(&mut self, need: Stamp, thread: Thread) {
        self.sleepers.insert((need, thread));
    }

    pub fn remove(&mut self, need: Stamp, thread: Thread) {
        self.sleepers.remove(&(need, thread));
    }

    pub fn player(&self, role: Thread) -> Option<Thread> {
        self.players.get(&role).copied()
    }

    fn first_sleeper(&self, role: Thread) -> Option<(Stamp, Thread)> {
        let first = self.sleepers.range((Stamp { thread: role, count: 0 }, 0)..).next();
        first.copied().filter(|(need, _)| need.thread == role)
    }
}

impl Engine {
    pub fn cast(&mut self, role: Thread, player: Thread) {
        self.gates.players.insert(role, player);
    }

    pub fn player(&self, role: Thread) -> Option<Thread> {
        self.gates.player(role)
    }

    /// Frees the roles of threads that have ended, for the next trace.
    pub fn recast(&mut self) {
        let members = &self.members;
        self.gates.players.retain(|_, player| members[*player as usize].state != State::Ended);
    }

    /// Wakes the threads that wait for `done` or less.
    pub fn open_gates(&mut self, done: Stamp) {
        while let Some((_, thread)) =
            self.gates.first_sleeper(done.thread).filter(|sleeper| sleeper.0 <= done)
        {
            self.unblock(thread);
        }
        self.decide();
    }

    /// The lowest count of `role` that a thread sleeps for.
    pub fn awaited_count(&self, role: Thread) -> Option<u64> {
        self.gates.first_sleeper(role).map(|(need, _)| need.count)
    }

    /// A thread that waits for a role whose player has ended.
    pub fn stranded_on(&self, role: Thread) -> Option<Thread> {
        let (_, thread) = self.gates.first_sleeper(role)?;
        (self.state(self.player(role)?) == State::Ended).then_some(thread)
    }
}
