//! The ways to enforce a trace. All give the same order, at different costs.

/// A choice of `--gate`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    #[default]
    Default,
    /// The monitor decides on every event, and threads wait as under the default.
    Trap,
    Thesis(Design),
}

/// One of the schedulers that the IRS thesis compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Design {
    pub check: Check,
    pub waker: Waker,
    pub waiting: Waiting,
}

/// Where permission for an event is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    Guest,
    /// The monitor hears of every completed event, but is asked only by a thread that expects to wait.
    GuestFirst,
    Monitor,
}

/// Who looks for waiting threads that may now go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waker {
    /// Each thread, after each of its events.
    Finisher,
    SchedulerThread,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    Spin,
    Condition,
    Semaphore,
    /// The thread goes to sleep, and is woken by name.
    Direct,
}

const fn thesis(check: Check, waker: Waker, waiting: Waiting) -> Gate {
    Gate::Thesis(Design { check, waker, waiting })
}

pub const GATES: [(&str, Gate); 10] = [
    ("default", Gate::Default),
    ("trap", Gate::Trap),
    ("irs-sh", thesis(Check::Guest, Waker::Finisher, Waiting::Spin)),
    ("irs-opt", thesis(Check::Guest, Waker::SchedulerThread, Waiting::Condition)),
    ("proto1", thesis(Check::Monitor, Waker::Finisher, Waiting::Semaphore)),
    ("proto2", thesis(Check::Monitor, Waker::SchedulerThread, Waiting::Semaphore)),
    ("proto3", thesis(Check::Monitor, Waker::Finisher, Waiting::Direct)),
    ("proto4", thesis(Check::Monitor, Waker::SchedulerThread, Waiting::Direct)),
    ("proto5", thesis(Check::GuestFirst, Waker::SchedulerThread, Waiting::Semaphore)),
    ("proto6", thesis(Check::GuestFirst, Waker::SchedulerThread, Waiting::Direct)),
];

impl Gate {
    pub fn named(name: &str) -> Option<Self> {
        GATES.iter().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    /// Its place in [`GATES`], as which it crosses the shared page.
    pub fn code(self) -> u32 {
        GATES.iter().position(|entry| entry.1 == self).unwrap_or(0) as u32
    }

    pub fn from_code(code: u32) -> Self {
        GATES.get(code as usize).map_or(Self::Default, |entry| entry.1)
    }

    pub fn design(self) -> Option<Design> {
        if let Self::Thesis(design) = self { Some(design) } else { None }
    }

    /// Whether the monitor keeps clocks of its own.
    pub fn involves_monitor(self) -> bool {
        self == Self::Trap || self.design().is_some_and(|design| design.check != Check::Guest)
    }
}
