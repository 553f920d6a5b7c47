//! Which memory a thread may use without asking.
//!
//! Memory is cut into granules. Each is untouched, owned by one thread, or shared for reading. An
//! access that fits that state cannot conflict with another thread's, so it needs no order. Any other
//! access first changes the state, and those changes are all that lockstep has to order and all that
//! a recording has to keep.

use core::ops::RangeInclusive;

use crate::{Stamp, Thread};

/// A granule is a cache line: what is contended at this size is slow on the hardware too.
pub const GRANULE_BITS: u32 = 6;

/// The most granules that one miss takes beyond those it needs.
const LONGEST_RUN: usize = 1 << 14;

/// A granule's word has a count in its low bits, and then a thread.
pub const COUNT_BITS: u32 = 48;
const SHARED: u64 = 1 << 63;

/// The state of one granule, with the last access that its owner or former owner made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Granule(pub u64);

impl Granule {
    pub const UNTOUCHED: Self = Self(0);

    #[inline(always)]
    pub const fn owned(last: Stamp) -> Self {
        Self((last.thread as u64) << COUNT_BITS | last.count)
    }

    /// Readers come after `written`.
    pub const fn shared(written: Stamp) -> Self {
        Self(SHARED | Self::owned(written).0)
    }

    #[inline(always)]
    pub const fn is_owned_by(self, thread: Thread) -> bool {
        self.class() == thread
    }

    #[inline(always)]
    pub const fn is_shared(self) -> bool {
        self.0 & SHARED != 0
    }

    #[inline(always)]
    pub const fn stamp(self) -> Stamp {
        Stamp {
            thread: ((self.0 & !SHARED) >> COUNT_BITS) as Thread,
            count: self.0 & ((1 << COUNT_BITS) - 1),
        }
    }

    #[inline(always)]
    pub const fn permits(self, thread: Thread, write: bool) -> bool {
        self.is_owned_by(thread) || (!write && self.is_shared())
    }

    /// Whether the two differ only in their stamps, which differ with and without recording.
    fn is_like(self, other: Self) -> bool {
        (self.is_shared() && other.is_shared()) || self.class() == other.class()
    }

    #[inline(always)]
    const fn class(self) -> u32 {
        (self.0 >> COUNT_BITS) as u32
    }
}

/// The granules to take, within `bounds`, when `thread` misses at `missed`.
///
/// A thread that sweeps through memory would miss on every granule. So a miss takes as many granules
/// ahead as the thread already has behind, in either direction, and a sweep misses only
/// logarithmically often. All that are taken are in the same state as `missed`.
pub fn run_to_take(
    state: impl Fn(usize) -> Granule,
    missed: usize,
    bounds: RangeInclusive<usize>,
    thread: Thread,
    write: bool,
) -> RangeInclusive<usize> {
    let wanted = state(missed);
    let reach = LONGEST_RUN.min(missed - bounds.start()).min(bounds.end() - missed);
    let extends =
        |behind: usize, ahead: usize| state(ahead).is_like(wanted) && state(behind).permits(thread, write);
    let up = (1..=reach).take_while(|step| extends(missed - step, missed + step)).count();
    let down = (1..=reach).take_while(|step| extends(missed + step, missed - step)).count();
    missed - down..=missed + up
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    fn owned_by(thread: Thread) -> Granule {
        Granule::owned(Stamp { thread, count: 7 })
    }

    #[test]
    fn only_the_owner_writes_and_anyone_reads_what_is_shared() {
        let shared = Granule::shared(Stamp { thread: 2, count: 7 });
        assert!(owned_by(2).permits(2, true) && !owned_by(2).permits(3, false));
        assert!(shared.permits(3, false) && !shared.permits(2, true));
        assert!(!Granule::UNTOUCHED.permits(1, false));
        assert_eq!(shared.stamp(), Stamp { thread: 2, count: 7 });
    }

    #[test]
    fn a_sweep_misses_rarely_and_stops_at_a_third_threads_memory() {
        let mut memory = vec![owned_by(1); 4096];
        memory[3000..].fill(owned_by(3));
        let mut misses = 0;
        for at in 1500..3000 {
            if !memory[at].permits(2, true) {
                misses += 1;
                let run = run_to_take(|index| memory[index], at, 0..=4095, 2, true);
                memory[run].fill(owned_by(2));
            }
        }
        assert_eq!(misses, 11);
        assert_eq!((memory[1499], memory[3000]), (owned_by(1), owned_by(3)));
    }
}
