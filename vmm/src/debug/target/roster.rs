//! Making gdb's numbers for the threads equal ours.
//!
//! gdb numbers a thread when it first hears of it, and anew if it has been gone meanwhile. So it hears of
//! them in order, and one that has ended or is not yet born stays on its list, with nothing to show.

use gdbstub::stub::MultiThreadStopReason as StopReason;
use irs_sched::Thread;

use super::{Debugger, tid};
use crate::debug::timeline::Reason;

/// Past this number, the dead would crowd out the living.
const KEPT: Thread = 64;

#[derive(Default)]
pub struct Roster {
    /// gdb knows all threads up to this one.
    known: Thread,
    /// A stop that waits until gdb knows all earlier threads.
    pub postponed: Option<(Thread, Reason)>,
    /// Whether gdb is in the middle of a step, which an introduction would upset.
    pub is_stepping: bool,
}

impl Roster {
    pub fn list(&mut self, live: Vec<Thread>) -> impl Iterator<Item = Thread> {
        self.known = live.iter().copied().filter(|&thread| thread <= KEPT).fold(self.known, Thread::max);
        (1..=self.known).chain(live.into_iter().filter(|&thread| thread > KEPT))
    }
}

impl Debugger<'_> {
    /// A stop to report before that of `thread`. gdb takes note of its thread, and goes on without a word.
    pub fn introduce(&mut self, thread: Thread, reason: Reason) -> Option<StopReason<u64>> {
        let roster = &mut self.roster;
        if !(roster.known + 2..=KEPT).contains(&thread) || roster.is_stepping {
            return None;
        }
        (roster.known, roster.postponed) = (roster.known + 1, Some((thread, reason)));
        Some(StopReason::Library(tid(roster.known)))
    }
}
