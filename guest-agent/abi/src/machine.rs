//! The deterministic machine's hypercalls.
//!
//! The guest stands still during a hypercall, so nothing that the host does takes any of the guest's time. The
//! guest decides nothing either: the agent's *executor* thread carries out [`Order`]s, reports what the kernel
//! has logged meanwhile, and asks for more.

use core::sync::atomic::{AtomicU8, AtomicU64};

use crate::bell::BELL_PORT;
use crate::region;

/// On the kernel's command line, and so in the agent's environment.
pub const VARIABLE: &str = "IRS_MACHINE";

/// After it has rung, the guest writes to these in turn. The write blocks until the monitor has answered.
pub const DOOR_PORTS: [u16; 2] = [BELL_PORT + 2, BELL_PORT + 4];

/// The agent runs one instruction here when it is ready, and the snapshot is taken at that instruction.
pub const SNAPSHOT_ADDRESS: u64 = 0x1f5_0000_0000;

/// Where in the region the [`Mailbox`] lies. The runtime, whose place this is otherwise, is not loaded.
pub const MAILBOX: usize = region::SCHEDULE.start;

pub const MAX_ORDERS: usize = 32;
pub const SCRATCH_BYTES: usize = 512 << 10;
/// The size of the kernel's ring for the log. The ring for alarms is [`ALARM_BYTES`].
pub const LOG_BYTES: usize = 512 << 10;
pub const ALARM_BYTES: usize = 64 << 10;

/// Priorities under `SCHED_FIFO`. The one CPU always runs the highest task that can run.
pub mod priority {
    use core::ops::RangeInclusive;

    /// A task that is held back.
    pub const HELD: u64 = 1;
    /// The idle thread, which so keeps held tasks from running.
    pub const IDLE: u64 = 2;
    /// Tasks that have been preempted take turns here.
    pub const PREEMPTED: u64 = 3;
    /// A new task gets one of these.
    pub const FRESH: RangeInclusive<u64> = 4..=96;
    /// A task that runs the last instructions before its preemption.
    pub const AIMED: u64 = 97;
    pub const KERNEL: u64 = 98;
    /// The relay and the executor, which so never interrupt one another.
    pub const AGENT: u64 = 99;
}

/// The calls that a filter hands to the monitor, because the truth would give the machine away or upset it.
pub mod emulated {
    pub const SCHED_YIELD: u32 = 24;
    pub const SCHED_GETPARAM: u32 = 143;
    pub const SCHED_SETAFFINITY: u32 = 203;
    pub const SCHED_GETAFFINITY: u32 = 204;
}

/// What the executor can be told to do. Each has six arguments and a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Makes this system call. The result is the kernel's.
    Syscall(u32),
    /// Runs as many instructions more as the argument says.
    Spin,
    /// Moves the clock on to the kernel's next timer, or by the argument's nanoseconds if that is more. Does
    /// nothing if the kernel's timers have changed since the idle thread reported.
    SkipTime,
    /// Stops the clock if the argument is 0, or else starts it.
    RunClock,
    /// Raises an alarm when task `arguments[0]` has returned from `arguments[1]` more system calls. The result
    /// is a descriptor, to be closed then.
    Watch,
}

impl Order {
    const FIRST_OWN: u64 = 1 << 32;
    const OWN: [Self; 4] = [Self::Spin, Self::SkipTime, Self::RunClock, Self::Watch];

    pub fn to_word(self) -> u64 {
        match self {
            Self::Syscall(number) => number.into(),
            own => Self::FIRST_OWN + Self::OWN.iter().take_while(|&&other| other != own).count() as u64,
        }
    }

    pub fn from_word(word: u64) -> Option<Self> {
        match word.checked_sub(Self::FIRST_OWN) {
            None => Some(Self::Syscall(word as u32)),
            Some(index) => Self::OWN.get(index as usize).copied(),
        }
    }
}

#[repr(C)]
pub struct Slot {
    pub order: AtomicU64,
    pub arguments: [AtomicU64; 6],
    pub result: AtomicU64,
}

/// What the executor has prepared. All but the first four are its descriptors.
#[derive(Default)]
#[repr(C)]
pub struct Handles<T = AtomicU64> {
    /// The address at which it has [`Mailbox::scratch`].
    pub scratch: T,
    pub program: T,
    pub idle_thread: T,
    /// The `perf` ids of the log's samples for a context switch, a page fault and the end of one. Its other samples
    /// are returns from system calls.
    pub sample_ids: [T; 3],
    /// Readable when the log is half full.
    pub log: T,
    /// Readable when a task has started, ended or changed its name, or a watch has come due.
    pub alarms: T,
    /// Readable when a task has made an [`emulated`] call.
    pub calls: T,
    /// Readable when nothing else can run.
    pub idle: T,
    /// The program's standard input, and a file that is readable when the program has tried to read it.
    pub input: T,
    pub input_reads: T,
    /// Readable when a task that the executor traces has stopped.
    pub stops: T,
    /// In lockstep, readable when the monitor has orders. There the log, the alarms, the calls, the idle thread and the
    /// timers are the monitor's own.
    pub doorbell: T,
    /// The first is for time slices.
    pub timers: [T; 3],
}

impl<T> Handles<T> {
    pub fn map<U>(&self, convert: impl Fn(&T) -> U) -> Handles<U> {
        Handles {
            scratch: convert(&self.scratch),
            program: convert(&self.program),
            idle_thread: convert(&self.idle_thread),
            sample_ids: self.sample_ids.each_ref().map(&convert),
            log: convert(&self.log),
            alarms: convert(&self.alarms),
            calls: convert(&self.calls),
            idle: convert(&self.idle),
            input: convert(&self.input),
            input_reads: convert(&self.input_reads),
            stops: convert(&self.stops),
            doorbell: convert(&self.doorbell),
            timers: self.timers.each_ref().map(convert),
        }
    }
}

#[repr(C)]
pub struct Mailbox {
    /// How many instructions the guest had run at this hypercall.
    pub instructions: AtomicU64,
    /// Set by the monitor if the channel has news for the agent.
    pub alert: AtomicU64,
    /// Set by the monitor while the idle thread must not give way to what is below it.
    pub holds_tasks: AtomicU64,
    pub handles: Handles,
    pub order_count: AtomicU64,
    pub orders: [Slot; MAX_ORDERS],
    /// The kernel's `perf` records since the executor's last call: first the log's, and then the alarms'.
    pub log_words: AtomicU64,
    pub alarm_words: AtomicU64,
    pub records: [AtomicU64; (LOG_BYTES + ALARM_BYTES) / 8],
    /// For what the orders' arguments point to.
    pub scratch: [AtomicU8; SCRATCH_BYTES],
}

const _: () = assert!(MAILBOX + size_of::<Mailbox>() <= region::SCHEDULE.end);
