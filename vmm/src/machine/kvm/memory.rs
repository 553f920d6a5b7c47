//! The guest's RAM: private memory, with the used parts of a snapshot mapped over it.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap};
use vm_memory::{
    Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap,
    MemoryRegionAddress,
};

use super::layout::{self, PAGE};
use crate::region::Region;

pub type Memory = GuestMemoryMmap;
pub type Bank = GuestRegionMmap;

/// RAM is saved and mapped in pieces of this size, which keeps the mappings few.
const PIECE: usize = 16 * PAGE as usize;

pub fn allocate(bytes: u64) -> io::Result<Memory> {
    let banks = layout::ram(bytes).into_iter();
    let banks: Vec<_> =
        banks.map(|bank| (GuestAddress(bank.start), (bank.end - bank.start) as usize)).collect();
    let ram = Memory::from_ranges(&banks).map_err(io::Error::other)?;
    for bank in ram.iter() {
        // SAFETY: this advice changes no contents. It is only advice, so a refusal does not matter.
        let _ = unsafe { madvise(bank.as_ptr().cast(), bank.size(), Advice::LinuxHugepage) };
    }
    Ok(ram)
}

pub fn with_region(ram: &Memory, region: &Region) -> io::Result<Memory> {
    let file = FileOffset::new(region.as_fd().try_clone_to_owned()?.into(), 0);
    let bank = Bank::from_range(GuestAddress(layout::SHARED_REGION), irs_abi::region::SIZE, Some(file));
    ram.insert_region(Arc::new(bank.map_err(io::Error::other)?)).map_err(io::Error::other)
}

/// Writes the bank to an empty file, leaving holes where it is all zeroes.
pub fn save(bank: &Bank, file: &File) -> io::Result<()> {
    file.set_len(bank.len())?;
    let (mut piece, zeroes) = (vec![0; PIECE], vec![0; PIECE]);
    for offset in touched_pieces(bank)? {
        let length = bank.read(&mut piece, MemoryRegionAddress(offset)).map_err(io::Error::other)?;
        if piece[..length] != zeroes[..length] {
            file.write_all_at(&piece[..length], offset)?;
        }
    }
    Ok(())
}

/// The offsets of the pieces that the host has ever had to back. Reading the rest would only map it.
fn touched_pieces(bank: &Bank) -> io::Result<Vec<u64>> {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    let mut pagemap = BufReader::new(File::open("/proc/self/pagemap")?);
    pagemap.seek(io::SeekFrom::Start(bank.as_ptr() as u64 / PAGE * 8))?;
    let (mut touched, mut entries) = (Vec::new(), [[0; 8]; PIECE / PAGE as usize]);
    for offset in (0..bank.len()).step_by(PIECE) {
        pagemap.read_exact(entries.as_flattened_mut())?;
        if entries.iter().any(|entry| u64::from_ne_bytes(*entry) & PRESENT_OR_SWAPPED != 0) {
            touched.push(offset);
        }
    }
    Ok(touched)
}

/// Gives an untouched bank the contents of `file`, copy-on-write. Holes stay anonymous memory, where a
/// first write copies nothing and fills no page cache.
pub fn restore(bank: &Bank, file: &File) -> io::Result<()> {
    if file.metadata()?.len() != bank.len() {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut end = 0;
    while end < bank.len() {
        let data = match seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            found => found?,
        };
        let start = data - data % PAGE;
        end = seek(file, SeekFrom::Hole(data))?.next_multiple_of(PAGE).min(bank.len());
        let part = bank.get_slice(MemoryRegionAddress(start), end.saturating_sub(start) as usize);
        let part = part.map_err(io::Error::other)?;
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::FIXED);
        // SAFETY: the pages replaced lie within the bank, which is only reached by volatile accesses and
        // is unmapped as a whole.
        unsafe { mmap(part.ptr_guard_mut().as_ptr().cast(), part.len(), access, flags, file, start) }?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restored_bank_has_the_contents_and_leaves_the_file_alone() {
        let size = 4 * layout::MIB;
        let places = [0, 5 * PIECE as u64 - 4, size - 8].map(GuestAddress);
        let (saved, file) = (allocate(size).unwrap(), tempfile::tempfile().unwrap());
        places.iter().for_each(|place| saved.write_obj(!place.0, *place).unwrap());
        save(saved.iter().next().unwrap(), &file).unwrap();
        for _ in 0..2 {
            let ram = allocate(size).unwrap();
            restore(ram.iter().next().unwrap(), &file).unwrap();
            for place in places {
                assert_eq!(ram.read_obj::<u64>(place).unwrap(), !place.0);
                ram.write_obj(0u64, place).unwrap();
            }
        }
        assert!(restore(allocate(2 * size).unwrap().iter().next().unwrap(), &file).is_err());
    }
}
