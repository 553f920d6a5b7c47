//! Probabilistic concurrency testing (Burckhardt et al., ASPLOS 2010).
//!
//! Threads get random priorities, and at `depth - 1` random steps the running one drops below all others.
//! With n threads and k steps, a bug that needs `depth` orderings shows once in n·k^(depth-1) runs or better.

use alloc::vec::Vec;

use crate::{Rng, Thread};

pub struct Pct {
    seed: u64,
    /// The steps at which a thread drops, and who dropped there.
    drops: Vec<(usize, Option<Thread>)>,
}

impl Pct {
    pub fn new(seed: u64, depth: u32, length: u32) -> Self {
        let mut rng = Rng::new(seed);
        Self { seed, drops: (1..depth).map(|_| (rng.below(length.into()) as usize, None)).collect() }
    }

    pub fn stepped(&mut self, position: usize, thread: Thread) {
        for drop in &mut self.drops {
            if drop.0 == position {
                drop.1 = Some(thread);
            }
        }
    }

    pub fn priority(&self, thread: Thread) -> u64 {
        let drops = self.drops.iter().enumerate().filter(|(_, drop)| drop.1 == Some(thread));
        let latest = drops.max_by_key(|(_, drop)| drop.0).map(|(rank, _)| rank as u64);
        latest.unwrap_or_else(|| Rng::stream(self.seed, thread.into()).next_u64() | 1 << 63)
    }
}
