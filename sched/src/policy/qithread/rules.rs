//! The switches of `--policy qithread,-NAME`.

#[derive(Clone, Copy)]
pub enum Rule {
    /// A thread that was woken goes before the others.
    BoostBlocked,
    /// A loop that creates threads runs to its end.
    CreateAll,
    /// A critical section is one turn.
    CsWhole,
    /// A thread that wakes waiters goes on until none is left.
    WakeAmap,
    /// A branch that skips a wake-up uses a turn all the same, where the program says so.
    BranchedWake,
    /// Ours: a thread that reads or writes for others goes on until it blocks.
    FeedFirst,
    /// Ours: threads in the same loop stay in the same round of it.
    AlignLoops,
}

const NAMES: [&str; 7] =
    ["boostblocked", "createall", "cswhole", "wakeamap", "branchedwake", "feedfirst", "alignloops"];

/// Which rules are on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

    pub fn names() -> impl Iterator<Item = &'static str> {
        NAMES.into_iter()
    }

    pub fn has(self, rule: Rule) -> bool {
        self.0[rule as usize]
    }
}
