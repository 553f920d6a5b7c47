//! One thread's share of the page.

use core::sync::atomic::{AtomicU32, AtomicU64};

/// Slot `n` has the clock of the trace's thread `n`, and the wait and mailbox of the `n`th thread that
/// was created. Those are the same thread, except in a marked program.
#[repr(C, align(128))]
pub struct Slot {
    // The first two cache lines are all that an event touches, and no other thread spins on them.
    /// The thread's clock. An instrumented access counts from its start.
    pub count: AtomicU64,
    /// The count at which the thread must leave the fast path.
    pub stop: AtomicU64,
    pub checksum: AtomicU32,
    pub thread: AtomicU32,
    /// The address of a table of the counts that this thread is known to come after. 0 if the ownership
    /// of memory is not tracked.
    pub known: AtomicU64,
    /// The last plain write: its address, its place in the program and its count.
    pub write_address: AtomicU64,
    pub write_site: AtomicU64,
    pub write_count: AtomicU64,
    /// Non-zero if atomic operations take the turn.
    pub ordered_atomics: AtomicU32,
    pub ended: AtomicU32,

    /// Events before the last `reset_clock`.
    pub earlier: AtomicU64,
    /// The highest count before any `reset_clock`.
    pub peak: AtomicU64,
    pub mailbox: Mailbox,
    /// Where the hooks find a granule's word: the address of a table, and a mask for the index.
    pub granules: AtomicU64,
    pub granule_mask: AtomicU64,
    /// The whole table, if the ownership of memory is not tracked.
    pub stand_in_granule: AtomicU64,

    pub waiting: Waiting,
    pub debugged: crate::debug::Debugged,
}

/// A hypercall's arguments, and then its answer.
#[repr(C)]
pub struct Mailbox {
    /// A [`Call`](super::Call). The monitor sets it to 0 when it has answered.
    pub call: AtomicU64,
    pub words: [AtomicU64; 2],
}

/// What a thread waits for, as of when it went to sleep.
#[repr(C)]
pub struct Waiting {
    /// An [`Activity`](super::Activity).
    pub activity: AtomicU32,
    /// The thread's number in the trace, or 0 if it has none.
    pub role: AtomicU32,
    /// The trace's thread that it waits for, at a gate. Else the thread that it joins or that holds its lock.
    pub other: AtomicU32,
    /// The count that it waits for, or the address of the object.
    pub subject: AtomicU64,
    pub site: AtomicU64,
    /// Where `other` took the lock.
    pub other_site: AtomicU64,
}
