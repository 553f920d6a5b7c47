//! The checksum by which a replay notices that it has left its recording.
//!
//! It covers each event's kind and size, and no address, so it holds on another machine and after a
//! rebuild that leaves the events alone. All of this is part of the recorded format.

use crate::Kind;

/// Marks come at every count up to twice this, and then this many to each doubling.
const MARKS_PER_DOUBLING: u64 = 64;

pub const ROTATION: u32 = 5;

/// What one event adds to the checksum.
#[inline(always)]
pub const fn code(kind: Kind, size: usize) -> u32 {
    (kind as u32 | (size as u32 & 0xff) << 8).wrapping_mul(0x9e37_79b1)
}

/// Two cycles, because every event pays for it.
#[inline(always)]
pub const fn fold(sum: u32, code: u32) -> u32 {
    sum.rotate_left(ROTATION).wrapping_add(code)
}

/// The six bits of `sum` that a recording keeps at a mark.
pub const fn mark(sum: u32) -> u8 {
    (sum.wrapping_mul(0x85eb_ca6b) >> 26) as u8
}

/// The first count above `count` that has a mark.
pub const fn next_mark(count: u64) -> u64 {
    (count | (spacing(count) - 1)) + 1
}

/// The last count below `count` that has a mark, or 0.
pub const fn previous_mark(count: u64) -> u64 {
    let before = count.saturating_sub(1);
    before & !(spacing(before) - 1)
}

const fn spacing(count: u64) -> u64 {
    if count < MARKS_PER_DOUBLING { 1 } else { (1 << count.ilog2()) / MARKS_PER_DOUBLING }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_are_dense_at_first_and_then_logarithmic() {
        let marks = || core::iter::successors(Some(next_mark(0)), |&at| Some(next_mark(at)));
        assert!(marks().take(128).eq(1..=128));
        assert_eq!(marks().take_while(|&at| at <= 1 << 20).count(), 128 + 13 * 64);
        assert!(marks().take(2000).all(|at| previous_mark(next_mark(at)) == at));
    }

    #[test]
    fn the_order_of_events_matters() {
        let (read, write) = (code(Kind::Read, 4), code(Kind::Write, 4));
        assert_ne!(fold(fold(0, read), write), fold(fold(0, write), read));
    }
}
