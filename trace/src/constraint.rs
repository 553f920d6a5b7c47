//! One ordering between two threads.

use core::fmt;

/// The highest thread number. Threads count from 1.
pub const MAX_THREADS: u32 = 32_767;

/// The highest clock value.
pub const MAX_EVENTS: u64 = (1 << 48) - 1;

/// When `thread` has completed exactly `at` events, its next event waits until thread `after` has
/// completed `count`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Constraint {
    pub thread: u32,
    pub at: u64,
    pub after: u32,
    pub count: u64,
}

impl Constraint {
    /// The event that waits.
    pub fn waiter(&self) -> Event {
        Event { thread: self.thread, number: self.at + 1 }
    }

    /// The event that must complete first.
    pub fn awaited(&self) -> Event {
        Event { thread: self.after, number: self.count }
    }

    /// Whether both hold back the same event.
    pub(crate) fn shares_waiter(&self, other: &Self) -> bool {
        (self.thread, self.at) == (other.thread, other.at)
    }
}

impl fmt::Display for Constraint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { thread, at, after, count } = *self;
        let (event, plural) = (at.saturating_add(1), if count == 1 { "" } else { "s" });
        write!(out, "thread {thread} waits before its event {event} ")?;
        write!(out, "for thread {after} to complete {count} event{plural}")
    }
}

/// One event of one thread. Both count from 1, so `number` is the thread's clock once it has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Event {
    pub thread: u32,
    pub number: u64,
}
