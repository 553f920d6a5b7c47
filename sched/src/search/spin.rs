//! Telling when a thread goes round a loop that changes nothing.

use alloc::collections::VecDeque;

use super::Step;
use crate::Kind;

/// The longest loop that is recognised, in steps.
const LONGEST_LOOP: usize = 32;
/// A loop is a spin once it has repeated itself this often.
const REPEATS: usize = 2;

#[derive(Clone, Default)]
pub struct Spin {
    /// The thread's steps since it last changed anything, newest first: what it did, and what it saw.
    recent: VecDeque<(u64, u64)>,
    /// How many steps in a row were repeats, and how long the loop is.
    repeats: usize,
    period: usize,
    /// Its steps since the last change by any thread, and that change's number.
    stale: (usize, u64),
}

/// Whether a step may be what another thread's loop waits for. Polling under a lock is still polling.
pub fn is_change(step: &Step) -> bool {
    match step.kind {
        Kind::Read | Kind::AtomicRead | Kind::Yield | Kind::Sleep | Kind::Clock => false,
        Kind::Lock | Kind::TryLock | Kind::Unlock => false,
        Kind::AtomicWrite => step.touches.iter().any(|touch| touch.how.changes()),
        _ => true,
    }
}

impl Spin {
    pub fn is_spinning(&self) -> bool {
        self.period > 0 && self.repeats >= REPEATS * self.period
    }

    /// Whether it has been round this often since change number `changes`.
    pub fn is_idle(&self, changes: u64, rounds: usize) -> bool {
        self.is_spinning() && self.stale.1 == changes && self.stale.0 >= rounds * self.period
    }

    /// Takes in a step that saw `value`, and gives whether it went on with a spin.
    pub fn observe(&mut self, step: &Step, value: u64, changes: u64) -> bool {
        let address = step.touches.first().and_then(|touch| touch.place.address()).unwrap_or(0);
        let action = step.site.rotate_left(32) ^ address ^ (step.kind as u64) << 56;
        let spins = self.is_spinning() && self.recent.iter().any(|earlier| earlier.0 == action);
        if is_change(step) {
            self.recent.clear();
            (self.repeats, self.period) = (0, 0);
            return spins;
        }
        match self.recent.iter().position(|&earlier| earlier == (action, value)) {
            Some(distance) => (self.repeats, self.period) = (self.repeats + 1, self.period.max(distance + 1)),
            None => (self.repeats, self.period) = (0, 0),
        }
        self.recent.truncate(LONGEST_LOOP - 1);
        self.recent.push_front((action, value));
        self.stale = (if self.stale.1 == changes { self.stale.0 + 1 } else { 1 }, changes);
        spins
    }
}
