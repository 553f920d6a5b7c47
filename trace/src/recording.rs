//! What a recorded trace says about the run that made it.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crate::OutsideCall;

/// The header of a recorded trace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recording {
    /// The program's name and then its arguments, as bytes.
    pub command: Vec<Vec<u8>>,
    /// A digest of the program's file, in hexadecimal.
    pub digest: String,
    pub seed: u64,
    /// The number of CPUs that the program saw.
    pub cpus: u32,
    pub policy: String,
    pub real_time: bool,
    pub ending: Ending,
    /// One log for each thread, from thread 1.
    pub threads: Vec<ThreadLog>,
    /// What came on standard input, if that was a pipe, a socket or a terminal.
    pub input: Vec<u8>,
    /// Each thread's are in the order in which it made them.
    pub calls: Vec<OutsideCall>,
}

/// How the recorded run ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    Exit(u8),
    Signal(u8),
    Deadlock,
    /// Stopped from outside, so the program had more to do.
    #[default]
    Interrupted,
}

/// What one thread did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadLog {
    pub events: u64,
    /// Whether the thread ended before its process did.
    pub ended: bool,
    /// A checksum over the kinds of all its events.
    pub checksum: u32,
    /// Six bits of the running checksum at fixed event counts, which tell where a run departs.
    pub marks: Vec<u8>,
}

impl fmt::Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exit(status) => write!(out, "exit {status}"),
            Self::Signal(signal) => write!(out, "signal {signal}"),
            Self::Deadlock => out.write_str("deadlock"),
            Self::Interrupted => out.write_str("interrupted"),
        }
    }
}
