//! Calls whose other end is outside the recorded process.

use alloc::vec::Vec;

/// One call on a pipe, a socket or standard input, and what came of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OutsideCall {
    pub thread: u32,
    /// Which of the thread's calls on such descriptors this is, from 1.
    pub number: u64,
    pub action: Action,
    pub reply: Reply,
    /// What the call put into the program's memory.
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A read of standard input, whose bytes are kept apart.
    Input,
    Read,
    Write,
    Accept,
    Connect,
    Poll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Returned(u32),
    /// With this `errno`.
    Failed(u16),
    TimedOut,
    Interrupted,
}

impl Action {
    pub const ALL: [Self; 6] =
        [Self::Input, Self::Read, Self::Write, Self::Accept, Self::Connect, Self::Poll];
    pub(crate) const NAMES: [&str; 6] = ["input", "read", "write", "accept", "connect", "poll"];
}
