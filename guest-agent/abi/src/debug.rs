//! What the runtime, the agent and the monitor share when the program runs under a debugger.
//!
//! One thread runs at a time then, and time is counted in ticks: there is one whenever the runtime lets
//! a thread go on. The same job always has the same ticks.

use core::sync::atomic::{AtomicU32, AtomicU64};

/// As many as the processor has debug registers for.
pub const WATCHES: usize = 4;

/// The sizes of the kernel's `user_regs_struct` and `user_fpregs_struct`, which travel in that order.
pub const GENERAL_BYTES: usize = 216;
pub const FLOATING_BYTES: usize = 512;

/// Why the runtime has paused, as bits. It pauses by a breakpoint instruction.
pub const PAUSED_AT_TICK: u32 = 1;
pub const PAUSED_AT_EVENT: u32 = 2;
/// Shifted left by the index of the watch.
pub const PAUSED_AT_WATCH: u32 = 4;

/// Why a thread has stopped: a signal's number, or these bits.
pub const STOP_SIGNAL: u64 = 0xff;
pub const STOP_STEP: u64 = 1 << 8;
pub const STOP_BREAKPOINT: u64 = 1 << 9;
/// The process has a new program.
pub const STOP_EXEC: u64 = 1 << 10;
/// Shifted left by the index of the debug register.
pub const STOP_WATCH: u64 = 1 << 12;

#[repr(C)]
pub struct Control {
    // Written by the monitor.
    /// The process that is being debugged, or 0.
    pub process: AtomicU32,
    /// Pause once this thread of the trace has a clock of `goal_count`.
    pub goal_role: AtomicU32,
    pub goal_count: AtomicU64,
    /// Pause at this tick.
    pub goal_tick: AtomicU64,
    /// Pause before an access to these, where there are no debug registers.
    pub watches: [Watch; WATCHES],

    // Written by the runtime.
    pub tick: AtomicU64,
    /// The running thread's tick before this one.
    pub previous: AtomicU64,
    /// The kernel's id of the thread that made the tick.
    pub runner: AtomicU32,
    /// Non-zero once that thread is back in the runtime, where its instructions depend on timing.
    pub inside: AtomicU32,
    pub paused: AtomicU32,
    /// Where the runtime is loaded.
    pub base: AtomicU64,
}

#[repr(C)]
pub struct Watch {
    pub start: AtomicU64,
    pub end: AtomicU64,
    pub reads: AtomicU32,
}

/// One thread's part, in its slot.
#[repr(C)]
pub struct Debugged {
    pub kernel_id: AtomicU32,
    pub last_tick: AtomicU64,
    /// The function that the thread is yet to start in, or 0.
    pub entry: AtomicU64,
    /// The address of its [`Stand`] while it waits, or 0.
    pub stand: AtomicU64,
}

/// `rip`, `rsp`, `rbp`, `rbx` and `r12` to `r15` in a frame of the runtime: enough to find its caller.
pub type Stand = [u64; 8];
