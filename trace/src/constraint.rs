//! One ordering between two threads.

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
