//! What the back ends of the deterministic machine tell their owner.

use std::os::fd::BorrowedFd;
use std::time::Instant;

use irs_abi::bell::Bell;

use super::Stopped;

/// Why a wait for the guest has ended.
pub enum Exit {
    /// The guest stands still until the next wait.
    Hypercall(Bell),
    /// The same, for a guest in lockstep that has events, a timer that has rung, or nothing to run.
    Attention {
        is_idle: bool,
    },
    /// The time is up, or the file that the caller named is readable.
    Nothing,
    Stopped(Stopped),
}

/// How a wait may be cut short, and where the console goes meanwhile.
pub struct Watch<'a> {
    pub until: Option<Instant>,
    pub interrupts: BorrowedFd<'a>,
    pub console: &'a mut dyn FnMut(&[u8]),
}

/// Times are in the guest's nanoseconds, and a task outside the agent's namespace has the id 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The task has lost or given up the CPU.
    Switch {
        thread: u32,
        time: u64,
    },
    /// The task returns from a system call, to `site`.
    Syscall {
        thread: u32,
        time: u64,
        site: u64,
    },
    /// A page fault begins, or has been served.
    Fault {
        thread: u32,
        time: u64,
        is_served: bool,
    },
    /// The task has made as many system calls as it was watched for.
    Due {
        thread: u32,
    },
    Start {
        thread: u32,
        process: u32,
        parent: u32,
    },
    /// The task has nothing to do until another has run.
    Yield {
        thread: u32,
    },
    /// With the status of `wait`, if the kernel tells it.
    End {
        thread: u32,
        status: Option<i32>,
    },
    Name {
        thread: u32,
        name: Vec<u8>,
        is_exec: bool,
    },
}

impl Event {
    /// `words` hold the name as the kernel keeps it.
    pub fn name(thread: u32, words: &[u64], is_exec: bool) -> Self {
        let name = words.iter().take(2).flat_map(|word| word.to_le_bytes()).take_while(|&byte| byte != 0);
        Self::Name { thread, name: name.collect(), is_exec }
    }
}
