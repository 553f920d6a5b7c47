//! What the server and the carrier that it waits for tell each other.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64};

/// Zeroes are a valid one.
pub struct Board {
    /// Set once a fork is past being an ordinary execution.
    pub is_carrying: AtomicBool,
    /// Whether the program read no clock before its first thread.
    pub takes_any_phase: AtomicBool,
    /// Whether the first order in the window has been declined.
    pub has_declined: AtomicBool,
    pub has_served: AtomicBool,
    /// Changes with each execution. It is [`Self::TALKING`] while the window is in no state to be taken over.
    pub activity: AtomicU64,
}

impl Board {
    pub const TALKING: u64 = 0;
    /// From the server, which is about to kill the carrier.
    pub const DISMISSED: u64 = u64::MAX;

    /// For the carrier. Gives whether it may go on.
    pub fn advance(&self, activity: u64) -> bool {
        self.activity.fetch_update(SeqCst, SeqCst, |it| (it != Self::DISMISSED).then_some(activity)).is_ok()
    }

    /// For the server, before it lets a child run.
    pub fn reset(&self, is_carrying: bool) {
        self.is_carrying.store(is_carrying, SeqCst);
        self.has_served.store(false, Relaxed);
        self.activity.store(1, SeqCst);
    }
}
