//! The guest's virtual memory, as its kernel sees it. `KVM_TRANSLATE` does not tell what may be written.

use std::sync::atomic::{AtomicU64, Ordering};

use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileMemory, VolatileSlice};

use crate::machine::kvm::memory::Memory;

const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
const FRAME: u64 = 0x000f_ffff_ffff_f000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// The exception that an instruction raises.
#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Page { address: u64, present: bool, access: Access },
    Protection,
}

/// Four-level paging, which is all that the small kernel is built for.
pub struct AddressSpace<'a> {
    pub memory: &'a Memory,
    pub cr3: u64,
}

impl<'a> AddressSpace<'a> {
    /// The memory at `address`: `limit` bytes of it, or as many as its page has left.
    pub fn piece(&self, address: u64, limit: u64, access: Access) -> Result<VolatileSlice<'a>, Fault> {
        if (address as i64) << 16 >> 16 != address as i64 {
            return Err(Fault::Protection);
        }
        let fault = |present| Fault::Page { address, present, access };
        let (mut table, mut shift) = (self.cr3 & FRAME, 39);
        loop {
            let slot = self.physical(table + (address >> shift & 511) * 8, 8)?;
            let slot: &AtomicU64 = slot.get_atomic_ref(0).map_err(|_| Fault::Protection)?;
            let entry = slot.load(Ordering::Acquire);
            if entry & PRESENT == 0 || access == Access::Write && entry & WRITABLE == 0 {
                return Err(fault(entry & PRESENT != 0));
            }
            let is_last = shift == 12 || shift < 39 && entry & LARGE != 0;
            let marked = entry | ACCESSED | if is_last && access == Access::Write { DIRTY } else { 0 };
            if marked != entry
                && slot.compare_exchange(entry, marked, Ordering::AcqRel, Ordering::Acquire).is_err()
            {
                // Another vCPU is changing it. The guest finds nothing amiss, and tries again.
                return Err(fault(false));
            }
            if is_last {
                let offset = address % (1 << shift);
                return self
                    .physical((entry & FRAME) >> shift << shift | offset, limit.min((1 << shift) - offset));
            }
            (table, shift) = (entry & FRAME, shift - 9);
        }
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), Fault> {
        self.each_piece(address, bytes.len(), Access::Read, |piece, done| {
            _ = piece.copy_to(&mut bytes[done..])
        })
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Fault> {
        self.each_piece(address, bytes.len(), Access::Write, |piece, done| piece.copy_from(&bytes[done..]))
    }

    fn each_piece(
        &self,
        address: u64,
        length: usize,
        access: Access,
        mut visit: impl FnMut(VolatileSlice<'a>, usize),
    ) -> Result<(), Fault> {
        let mut done = 0;
        while done < length {
            let piece = self.piece(address.wrapping_add(done as u64), (length - done) as u64, access)?;
            visit(piece, done);
            done += piece.len();
        }
        Ok(())
    }

    fn physical(&self, address: u64, length: u64) -> Result<VolatileSlice<'a>, Fault> {
        self.memory.get_slice(GuestAddress(address), length as usize).map_err(|_| Fault::Protection)
    }
}

#[cfg(test)]
pub mod tests {
    use vm_memory::Bytes;

    use super::*;
    use crate::machine::kvm::layout::{MIB, PAGE};
    use crate::machine::kvm::memory;

    pub const READ_ONLY_PAGE: u64 = 2 * PAGE;
    pub const ABSENT_PAGE: u64 = 3 * PAGE;
    const LAST_TABLE: u64 = 3 * PAGE;

    /// Two writable pages in swapped frames, one read-only, one absent, and at 2 MiB a large one.
    pub fn mapped_ram() -> Memory {
        let ram = memory::allocate(4 * MIB).unwrap();
        let open = PRESENT | WRITABLE;
        let entries = [
            (0, PAGE | open),
            (PAGE, (2 * PAGE) | open),
            (2 * PAGE, LAST_TABLE | open),
            (2 * PAGE + 8, (2 * MIB) | open | LARGE),
            (LAST_TABLE, (MIB + PAGE) | open),
            (LAST_TABLE + 8, MIB | open),
            (LAST_TABLE + 16, (MIB + 2 * PAGE) | PRESENT),
        ];
        entries.into_iter().for_each(|(place, entry)| ram.write_obj(entry, GuestAddress(place)).unwrap());
        ram
    }

    #[test]
    fn a_write_follows_the_tables_and_marks_its_pages_dirty() {
        let ram = mapped_ram();
        let space = AddressSpace { memory: &ram, cr3: 0 };
        space.write(PAGE - 1, &[1, 2]).unwrap();
        space.write(3 * MIB, &[3]).unwrap();
        let byte = |address| ram.read_obj::<u8>(GuestAddress(address)).unwrap();
        assert_eq!([MIB + 2 * PAGE - 1, MIB, 3 * MIB].map(byte), [1, 2, 3]);
        assert_eq!([0, 8, 16].map(|slot| u64::from(byte(LAST_TABLE + slot)) & DIRTY), [DIRTY, DIRTY, 0]);
    }

    #[test]
    fn faults_are_those_of_a_processor() {
        let ram = mapped_ram();
        let space = AddressSpace { memory: &ram, cr3: 0 };
        let page = |address, present, access| Err(Fault::Page { address, present, access });
        assert_eq!(space.write(READ_ONLY_PAGE - 1, &[0; 2]), page(READ_ONLY_PAGE, true, Access::Write));
        assert_eq!(space.read(ABSENT_PAGE - 1, &mut [0; 2]), page(ABSENT_PAGE, false, Access::Read));
        assert_eq!(space.read(1 << 47, &mut [0]), Err(Fault::Protection));
        assert_eq!(AddressSpace { memory: &ram, cr3: !0 }.read(0, &mut [0]), Err(Fault::Protection));
    }
}
