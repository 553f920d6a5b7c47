//! Looks at the guest's memory and leaves no trace, not even in the page tables.

use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryRegion};

use crate::machine::kvm::layout::PAGE;
use crate::machine::kvm::memory::Memory;

const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;
const FRAME: u64 = 0x000f_ffff_ffff_f000;
const TOP_SHIFT: u32 = 39;
/// Tables can lead to a page by many ways. A walk gives up after this many times the pages that there are.
const MOST_ALIASES: u64 = 4;

type Page = [u8; PAGE as usize];

/// Four-level paging, which is all that the small kernel is built for.
#[derive(Clone, Copy)]
pub struct Pages<'a> {
    pub memory: &'a Memory,
    pub cr3: u64,
}

impl Pages<'_> {
    pub fn translate(self, address: u64) -> Option<GuestAddress> {
        self.walk(address).map(|(place, _)| place)
    }

    /// The same, if a program can run what is there.
    pub fn translate_code(self, address: u64) -> Option<GuestAddress> {
        self.walk(address).filter(|(_, entry)| entry & (USER | NO_EXECUTE) == USER).map(|(place, _)| place)
    }

    fn walk(self, address: u64) -> Option<(GuestAddress, u64)> {
        let (mut table, mut shift) = (self.cr3 & FRAME, TOP_SHIFT);
        loop {
            let entry: u64 = self.memory.read_obj(GuestAddress(table + (address >> shift & 511) * 8)).ok()?;
            if entry & PRESENT == 0 {
                return None;
            } else if is_leaf(entry, shift) {
                return Some((
                    GuestAddress((entry & FRAME) >> shift << shift | (address % (1 << shift))),
                    entry,
                ));
            }
            (table, shift) = (entry & FRAME, shift - 9);
        }
    }

    /// As far as they are mapped.
    pub fn bytes(self, address: u64) -> impl Iterator<Item = u8> {
        let starts = std::iter::successors(Some(address), |start| (start | (PAGE - 1)).checked_add(1));
        let piece = move |start: u64| {
            let mut piece = vec![0; (PAGE - start % PAGE) as usize];
            self.memory.read_slice(&mut piece, self.translate(start)?).ok().map(|()| piece)
        };
        starts.map_while(piece).flatten()
    }

    /// `None` if it is longer than `limit`.
    pub fn read_string(self, address: u64, limit: usize) -> Option<Vec<u8>> {
        let text: Vec<_> = self.bytes(address).take_while(|&byte| byte != 0).take(limit + 1).collect();
        (text.len() <= limit).then_some(text)
    }

    /// Of all that the process can have written without entering the kernel, but for the page at `except`. `None` if
    /// its tables make no sense.
    pub fn hash_written(self, except: u64, hasher: &mut blake3::Hasher) -> Option<()> {
        let mut left = self.memory.iter().map(|bank| bank.len() / PAGE).sum::<u64>() * MOST_ALIASES;
        let mut tables = vec![(self.cr3 & FRAME, TOP_SHIFT)];
        let (mut entries, mut page): (Page, Page) = ([0; _], [0; _]);
        while let Some((table, shift)) = tables.pop() {
            left = left.checked_sub(1)?;
            self.memory.read_slice(&mut entries, GuestAddress(table)).ok()?;
            let entries = entries.as_chunks().0.iter().map(|entry| u64::from_le_bytes(*entry));
            for entry in entries.filter(|entry| !entry & (PRESENT | WRITABLE | USER) == 0) {
                if !is_leaf(entry, shift) {
                    tables.push((entry & FRAME, shift - 9));
                } else if entry & DIRTY != 0 {
                    let start = (entry & FRAME) >> shift << shift;
                    for frame in (start..start + (1 << shift)).step_by(page.len()).filter(|&it| it != except)
                    {
                        left = left.checked_sub(1)?;
                        self.memory.read_slice(&mut page, GuestAddress(frame)).ok()?;
                        hasher.update(&page);
                    }
                }
            }
        }
        Some(())
    }
}

pub fn hash_each(ram: &Memory) -> Vec<(u64, blake3::Hash)> {
    let mut page: Page = [0; _];
    let hash = |address| {
        ram.read_slice(&mut page, GuestAddress(address)).ok()?;
        (page != [0; _]).then(|| (address, blake3::hash(&page)))
    };
    let banks = ram.iter().map(|bank| bank.start_addr().0..bank.start_addr().0 + bank.len());
    banks.flat_map(|bank| bank.step_by(PAGE as usize)).filter_map(hash).collect()
}

fn is_leaf(entry: u64, shift: u32) -> bool {
    shift == 12 || shift < TOP_SHIFT && entry & LARGE != 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::kvm::layout::MIB;
    use crate::machine::kvm::memory;

    const OPEN: u64 = PRESENT | WRITABLE | USER;

    #[test]
    fn the_hash_follows_written_pages_alone_and_endless_tables_have_none() {
        let ram = memory::allocate(4 * MIB).unwrap();
        let put = |place: u64, word: u64| ram.write_obj(word, GuestAddress(place)).unwrap();
        (0..3).for_each(|level| put(level * PAGE, ((level + 1) * PAGE) | OPEN));
        put(3 * PAGE, MIB | OPEN | DIRTY);
        put(3 * PAGE + 8, (2 * MIB) | PRESENT | USER);
        let pages = Pages { memory: &ram, cr3: 0 };
        let hash = || {
            let mut hasher = blake3::Hasher::new();
            pages.hash_written(0, &mut hasher).map(|()| hasher.finalize())
        };
        let before = hash().unwrap();
        put(2 * MIB, 7);
        assert_eq!(hash(), Some(before));
        put(MIB + PAGE - 8, 9 << 56);
        assert_ne!(hash(), Some(before));
        assert_eq!([1, 2].map(|limit| pages.read_string(PAGE - 1, limit)), [None, Some(vec![9, 7])]);
        assert_eq!(pages.bytes(2 * PAGE - 1).count(), 1);

        (0..512).for_each(|index| put(index * 8, OPEN));
        assert_eq!(hash(), None);
    }
}
