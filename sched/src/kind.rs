//! The kinds of event.

/// What an event does. The numbers go into the checksums of recorded traces, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Read = 1,
    Write = 2,
    AtomicRead = 3,
    AtomicWrite = 4,
    /// Whatever stands between `BeforeMA` and `AfterMA`.
    Marked = 5,
    Begin = 6,
    Create = 7,
    Exit = 8,
    Join = 9,
    Cancel = 10,
    Lock = 11,
    TryLock = 12,
    Unlock = 13,
    /// The first half of a wait on a condition variable, barrier or futex.
    Enqueue = 14,
    /// The second half.
    Resume = 15,
    Signal = 16,
    SemWait = 17,
    Yield = 18,
    Sleep = 19,
    Clock = 20,
    Output = 21,
    Io = 22,
    /// The end of the process, by `exit` or a fatal signal.
    End = 23,
    Other = 24,
    Hint = 25,
}

impl Kind {
    /// In the order of their numbers.
    pub const ALL: [Self; 25] = [
        Self::Read,
        Self::Write,
        Self::AtomicRead,
        Self::AtomicWrite,
        Self::Marked,
        Self::Begin,
        Self::Create,
        Self::Exit,
        Self::Join,
        Self::Cancel,
        Self::Lock,
        Self::TryLock,
        Self::Unlock,
        Self::Enqueue,
        Self::Resume,
        Self::Signal,
        Self::SemWait,
        Self::Yield,
        Self::Sleep,
        Self::Clock,
        Self::Output,
        Self::Io,
        Self::End,
        Self::Other,
        Self::Hint,
    ];
}
