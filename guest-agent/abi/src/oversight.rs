//! The part of the region that all processes of a job share: what the runtime could not control, and the time by which
//! their sleeps keep their order.

use core::sync::atomic::{AtomicI32, AtomicU32, AtomicU64};

use crate::heap::HeapWatch;
use crate::region;
use crate::schedule::{Page, Text};

pub const FRAMES: usize = 8;
/// Time is never skipped in a job that has more processes than this at once.
pub const SLEEPERS: usize = 128;

/// Why a run may not repeat. The note of each has the detail that is given in brackets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The host refused a setting `[its name]`.
    Host,
    /// A process was started `[how]`.
    Process,
    /// A process that had events replaced its program.
    Exec,
    /// A thread was started past `pthread_create`.
    ForeignThread,
    /// A call that is neither ordered nor harmless `[its name]`.
    SystemCall,
    /// A file that shows the state of the machine `[its path]`.
    MachineState,
    RealClock,
    /// A handler ran between two events `[the signal's number]`.
    Signal,
    /// A timer was left to the kernel.
    Timer,
    /// Standard input was slow enough for its pieces to show.
    Input,
    /// The program has threads and an allocator of its own `[its file]`.
    Allocator,
    /// One thread used a stream that another uses with no events.
    Stream,
    /// What is an event in format 2 happened under a trace of format 1 `[what]`.
    OldFormat,
    /// A search met a signal or a timer, whose moment it does not vary.
    UnsearchedSignal,
    UnseenAtomics,
    Stalled,
    Outside,
    Unordered,
    /// AddressSanitizer makes system calls and handles signals past us, so none is trapped.
    Sanitizer,
}

impl Cause {
    /// In the order in which they are told.
    pub const ALL: &[Self] = &[
        Self::Host,
        Self::Process,
        Self::Exec,
        Self::ForeignThread,
        Self::SystemCall,
        Self::MachineState,
        Self::RealClock,
        Self::Signal,
        Self::Timer,
        Self::Input,
        Self::Allocator,
        Self::Stream,
        Self::OldFormat,
        Self::UnsearchedSignal,
        Self::UnseenAtomics,
        Self::Stalled,
        Self::Outside,
        Self::Unordered,
        Self::Sanitizer,
    ];

    pub const fn bit(self) -> u32 {
        1 << self as u32
    }
}

#[repr(C, align(4096))]
#[non_exhaustive]
pub struct Oversight {
    /// From the monitor: the trace format whose numbering of events applies.
    pub format: AtomicU32,
    /// From the monitor: how many milliseconds a read of standard input waits for more; negative for no limit.
    pub input_patience: AtomicI32,
    /// From the monitor: the size of memory that the program sees.
    pub memory_bytes: AtomicU64,
    /// From the monitor: how many deliveries follow the outside calls in [`region::PLAN`], as three words each:
    /// thread, count and whether it is a timer's. They are sorted.
    pub deliveries: AtomicU64,
    /// From the monitor: non-zero if the program has AddressSanitizer.
    pub is_sanitized: AtomicU32,
    /// From the monitor: whether the plan names any.
    pub has_stale_loads: AtomicU32,
    /// A bit for each [`Cause`] that has been met.
    pub causes: AtomicU32,
    /// The process that has called `exec`, until the runtime starts in its new program.
    pub executing: AtomicU32,
    /// Non-zero once a timer has been set in virtual time.
    pub had_timers: AtomicU32,
    /// By cause: the first time that it was met.
    pub notes: [Note; 24],
    pub clock: JobClock,
    pub heap: HeapWatch,
    /// From the monitor: how many nanoseconds past a whole second the clocks start.
    pub clock_phase: AtomicU64,
    /// From the monitor: a search may have a timeout strike early by this many nanoseconds.
    pub longest_stall: AtomicU64,
    /// From the monitor: non-zero if a search is to use no fibers.
    pub only_forks: AtomicU32,
}

#[repr(C)]
#[non_exhaustive]
pub struct Note {
    /// 0 if it is no thread of ours.
    pub thread: AtomicU32,
    pub detail: Text<64>,
    /// The ELF file that the frames lie in.
    pub module: Text<228>,
    /// Return addresses within that file, innermost first, up to the first 0.
    pub frames: [AtomicU64; FRAMES],
}

/// The job's time is the real monotonic clock, plus what has been skipped while all its processes slept.
#[repr(C)]
#[non_exhaustive]
pub struct JobClock {
    /// One less than the number of processes that are not just waiting for a child.
    pub others: AtomicI32,
    pub skipped: AtomicU64,
    /// Grows whenever a wait ends in any process.
    pub wakings: AtomicU64,
    pub sleepers: [Sleeper; SLEEPERS],
}

#[repr(C)]
#[non_exhaustive]
pub struct Sleeper {
    /// 0 if the place is free.
    pub process: AtomicU32,
    /// The job's time at which a wait times out. A process also has a place of its own, with `u64::MAX`, or 0 if
    /// time must not be skipped.
    pub deadline: AtomicU64,
}

const _: () = {
    assert!(size_of::<Oversight>() <= region::OVERSIGHT.end - region::OVERSIGHT.start);
    assert!(size_of::<Page>() <= region::OVERSIGHT.start - region::SCHEDULE.start);
    assert!(Cause::ALL.len() <= 24);
};
