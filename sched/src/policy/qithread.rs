//! Round-robin with QiThread's rules, which read from the synchronisation what a thread is about, and
//! bend the rotation so that similar threads stay in step.

use alloc::vec::Vec;

use super::round_robin::RoundRobin;
use super::{Admission, Decision, Deed, Policy, Want};
use crate::{Kind, Thread};

/// A thread keeps the turn for at most this many events in a row, so that one that polls while it
/// holds a lock cannot starve the thread that it polls for.
const LONGEST_STREAK: u32 = 256;

#[derive(Clone, Copy)]
enum Rule {
    /// A thread that was woken goes before the others.
    BoostBlocked,
    /// A loop that creates threads runs to its end.
    CreateAll,
    /// A critical section is one turn.
    CsWhole,
    /// A thread that wakes waiters goes on until none is left.
    WakeAmap,
}

const NAMES: [&str; 4] = ["boostblocked", "createall", "cswhole", "wakeamap"];

/// Which rules are on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules([bool; NAMES.len()]);

impl Rules {
    pub const ALL: Self = Self([true; NAMES.len()]);

    pub fn switched(mut self, name: &str, on: bool) -> Option<Self> {
        self.0[NAMES.iter().position(|known| known.eq_ignore_ascii_case(name))?] = on;
        Some(self)
    }

    pub fn switched_off(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().zip(self.0).filter(|(_, on)| !on).map(|(name, _)| name)
    }

    fn has(self, rule: Rule) -> bool {
        self.0[rule as usize]
    }
}

/// Why the head of the queue may keep the turn.
#[derive(Default)]
struct Streak {
    events: u32,
    locks: u32,
    waking: bool,
    /// It has just created a thread, and keeps the turn only if it does so again.
    creating: bool,
}

pub struct QiThread {
    rules: Rules,
    rotation: RoundRobin,
    /// Woken threads, which stand together behind the head of the queue.
    boosted: Vec<Thread>,
    streak: Streak,
}

impl QiThread {
    pub fn new(rules: Rules) -> Self {
        Self { rules, rotation: RoundRobin::default(), boosted: Vec::new(), streak: Streak::default() }
    }

    fn pass_turn(&mut self) {
        self.streak = Streak::default();
        self.rotation.pass_turn();
    }
}

impl Policy for QiThread {
    fn admit(&mut self, thread: Thread, why: Admission) {
        let end = self.rotation.len();
        match why {
            // It starts without a turn, because its creator may keep the turn for long.
            Admission::Created if self.rules.has(Rule::CreateAll) => self.rotation.insert(end, thread, None),
            Admission::Woken if self.rules.has(Rule::BoostBlocked) => {
                let head = self.rotation.head();
                let ahead = 1 + self.boosted.iter().filter(|&&boosted| Some(boosted) != head).count();
                self.rotation.insert(ahead.min(end), thread, Some(why.want()));
                self.boosted.push(thread);
            }
            _ => self.rotation.admit(thread, why),
        }
    }

    fn request(&mut self, thread: Thread, want: Want, work: u64) {
        self.rotation.request(thread, want, work);
        if self.rotation.head() == Some(thread) {
            if self.streak.creating && want != Want::Turn(Kind::Create) {
                self.pass_turn();
            } else if want == Want::Budget {
                self.streak = Streak::default();
            }
        }
    }

    fn finish(&mut self, thread: Thread, deed: Deed, _: u64) {
        let streak = &mut self.streak;
        streak.events += 1;
        match deed {
            Deed::Locked if self.rules.has(Rule::CsWhole) => streak.locks += 1,
            Deed::Unlocked => streak.locks = streak.locks.saturating_sub(1),
            Deed::Signalled { more } => streak.waking = more && self.rules.has(Rule::WakeAmap),
            _ => {}
        }
        let keeps =
            (streak.locks > 0 || streak.waking) && deed != Deed::Yielded && streak.events < LONGEST_STREAK;
        streak.creating = !keeps && deed == Deed::Created && self.rules.has(Rule::CreateAll);
        if !keeps && !streak.creating {
            self.pass_turn();
        }
        self.rotation.run(thread);
    }

    fn remove(&mut self, thread: Thread) {
        if self.rotation.head() == Some(thread) {
            self.streak = Streak::default();
        }
        self.boosted.retain(|&boosted| boosted != thread);
        self.rotation.remove(thread);
    }

    fn decide(&mut self) -> Option<Decision> {
        let decision = self.rotation.decide();
        if let Some(Decision::Turn(thread)) = decision {
            self.boosted.retain(|&boosted| boosted != thread);
        }
        decision
    }
}
