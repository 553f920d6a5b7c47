//! What a policy may be told beyond the events themselves.

use crate::Kind;

/// A hint changes only who goes next, so it is no event and a replay has no need of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// When this turn ends, the thread waits at a soft barrier.
    Gather(Gathering),
    /// The thread's next turn does not end with its event.
    KeepTurn,
    /// The thread enters or leaves a section that is all one turn.
    Whole(bool),
    /// When this turn ends, the thread leaves the order or comes back to it.
    Unordered(bool),
    /// The thread's logical time moves on.
    Ticks(u64),
    /// The event that the thread is about to make.
    Step(Step),
    /// The thread's next turn is to lock the mutex at this address with no time limit, or to unlock it.
    Mutex(usize),
    /// The thread sits out this many serial phases.
    Skip(u32),
    /// The thread has taken in the commits of the serial phase that it was in.
    Resumed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gathering {
    pub key: usize,
    /// How many threads it waits for.
    pub size: u32,
    /// For how many turns of other threads.
    pub patience: u32,
}

/// Addresses are only ever compared, so a schedule does not depend on their values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub kind: Kind,
    /// Where the program called from.
    pub site: usize,
    /// The stack pointer there. It tells apart the callers of a program's own wrapper.
    pub stack: usize,
    /// Where it has read or written a block of data since its last event, if it has.
    pub transfer: Option<usize>,
}
