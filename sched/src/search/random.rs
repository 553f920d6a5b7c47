//! Random priorities for what threads are about to do. The highest goes first.
//!
//! A coin toss at each step almost never keeps one thread back for long. A priority does: an event that
//! draws a low one waits for most others.

use crate::{Rng, Thread};

pub fn by_event(seed: u64, thread: Thread, ordinal: u64) -> u64 {
    Rng::stream(seed, ordinal << 16 | u64::from(thread)).next_u64()
}

/// Threads that stand at the same place in the code move as a crowd, so a hundred of them are no more
/// likely to get in the way of one odd thread than a single one is.
pub fn by_site(seed: u64, site: u64, thread: Thread) -> u64 {
    Rng::stream(seed, site).next_u64() << 16 | by_event(seed, thread, 0) >> 48
}
