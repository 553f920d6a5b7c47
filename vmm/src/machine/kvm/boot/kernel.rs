//! Puts the kernel into the guest's memory.

use std::fs;
use std::path::Path;

use linux_loader::bootparam::setup_header;
use object::elf::{EM_X86_64, ET_EXEC, FileHeader64, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache, ReadRef};

use super::write;
use crate::kernel::image::{self, BzImage};
use crate::machine::kvm::error::Error;
use crate::machine::kvm::layout::{FIRMWARE, HOLE};
use crate::machine::kvm::memory::Memory;
use crate::machine::kvm::{Host, software};

/// How far the decompressor's 64-bit entry point is from its start.
const ENTRY_64: u64 = 0x200;

pub struct Loaded {
    pub entry: u64,
    /// The end of the memory that the kernel uses before it has read the memory map.
    pub end: u64,
    pub header: setup_header,
}

pub fn load(ram: &Memory, path: &Path, host: Host) -> Result<Loaded, Error> {
    let file = fs::read(path).map_err(|error| Error::kernel(path, error))?;
    if image::is_elf(&file) {
        return load_elf(ram, &file, header_of_any_kernel(), path, host);
    }
    let image = BzImage::parse(&file).map_err(|error| Error::kernel(path, error))?;
    match image.unpack().map_err(|error| Error::kernel(path, error))? {
        Some(elf) => load_elf(ram, &elf, image.header, path, host),
        None if host == Host::Software => Err(Error::KernelNeedsHardware(path.into())),
        None => {
            let start = image.header.pref_address;
            write(ram, start, image.body)?;
            let end = start + u64::from(image.header.init_size).max(image.body.len() as u64);
            Ok(Loaded { entry: start + ENTRY_64, end, header: image.header })
        }
    }
}

/// An ELF file has no setup header. These values hold for every x86-64 kernel.
fn header_of_any_kernel() -> setup_header {
    setup_header {
        boot_flag: 0xaa55,
        header: image::SETUP_MAGIC,
        version: image::OLDEST_PROTOCOL,
        cmdline_size: 2047,
        initrd_addr_max: 0x7fff_ffff,
        ..Default::default()
    }
}

fn load_elf(
    ram: &Memory,
    elf: &[u8],
    header: setup_header,
    path: &Path,
    host: Host,
) -> Result<Loaded, Error> {
    let refuse = |why: image::Error| Error::kernel(path, why);
    let file = FileHeader64::<LE>::parse(elf).map_err(|_| refuse(image::Error::Unsupported))?;
    let segments = file.program_headers(LE, elf).map_err(|_| refuse(image::Error::CutOff))?;
    let entry = file.e_entry(LE);
    // A kernel's entry point is a physical address, which tells it from an ordinary program.
    let is_kernel = segments.iter().any(|part| part.p_vaddr(LE) != part.p_paddr(LE))
        && (FIRMWARE.end..HOLE.start).contains(&entry);
    if file.e_machine(LE) != EM_X86_64 || file.e_type(LE) != ET_EXEC || !is_kernel {
        return Err(refuse(image::Error::Unsupported));
    }
    let mut end = 0;
    for segment in segments.iter().filter(|segment| segment.p_type(LE) == PT_LOAD) {
        let bytes = segment.data(LE, elf).map_err(|()| refuse(image::Error::CutOff))?;
        write(ram, segment.p_paddr(LE), bytes)?;
        end = end.max(segment.p_paddr(LE).saturating_add(segment.p_memsz(LE)));
    }
    if host == Host::Software && !is_noted(elf, software::KERNEL_NOTE) {
        return Err(Error::KernelNeedsHardware(path.into()));
    }
    Ok(Loaded { entry, end, header })
}

/// Whether the kernel has an ELF note of that name, as our patches add.
pub fn has_note(path: &Path, name: &[u8]) -> Result<bool, Error> {
    let file = fs::File::open(path).map_err(|error| Error::kernel(path, error))?;
    Ok(is_noted(&ReadCache::new(file), name))
}

fn is_noted<'a>(elf: impl ReadRef<'a>, name: &[u8]) -> bool {
    let segments =
        FileHeader64::<LE>::parse(elf).and_then(|file| file.program_headers(LE, elf)).unwrap_or_default();
    let notes = segments.iter().filter_map(|segment| segment.notes(LE, elf).ok()?).flatten();
    notes.map_while(Result::ok).any(|note| note.name() == name)
}
