//! The ring that carries the journal of outside events: from the guest to the monitor, or, for the
//! secondary of a replicated run, the other way.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use crate::channel::Garbled;
use crate::region;

pub const CAPACITY: usize = 256 << 10;

#[repr(C, align(4096))]
pub struct Journal {
    written: AtomicU64,
    read: AtomicU64,
    /// From the primary: all that happened up to this tick is in the ring.
    pub tick: AtomicU64,
    /// From the monitor: a [`Partner`](crate::schedule::Partner).
    pub partner: AtomicU32,
    /// From the primary: it has done what cannot be followed. From the secondary: it has left the journal.
    pub parted: AtomicU32,
    bytes: [AtomicU8; CAPACITY],
}

impl Journal {
    /// Adds as much as there is room for, and says how much that was. For one writer.
    pub fn write(&self, bytes: &[u8]) -> usize {
        let written = self.written.load(Relaxed);
        let room = CAPACITY.saturating_sub(written.wrapping_sub(self.read.load(Acquire)) as usize);
        let length = bytes.len().min(room);
        for (offset, &byte) in bytes[..length].iter().enumerate() {
            self.place(written, offset).store(byte, Relaxed);
        }
        self.written.store(written.wrapping_add(length as u64), Release);
        length
    }

    /// Takes all that there is. For one reader.
    pub fn read(&self, into: &mut impl Extend<u8>) -> Result<(), Garbled> {
        let (read, written) = (self.read.load(Relaxed), self.written.load(Acquire));
        let length = written.wrapping_sub(read) as usize;
        if length > CAPACITY {
            return Err(Garbled);
        }
        into.extend((0..length).map(|offset| self.place(read, offset).load(Relaxed)));
        self.read.store(written, Release);
        Ok(())
    }

    fn place(&self, start: u64, offset: usize) -> &AtomicU8 {
        &self.bytes[(start as usize).wrapping_add(offset) % CAPACITY]
    }
}

const _: () = assert!(size_of::<Journal>() <= region::JOURNAL.end - region::JOURNAL.start);
