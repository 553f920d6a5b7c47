//! What a file of code asks of the kernel and the dynamic loader.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use object::elf::{self, FileHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache, ReadRef, StringTable};

use super::Error;
use super::files::cannot_copy;

/// The kernel reads no more of a script's first line.
const HEAD_BYTES: usize = 256;

pub enum Code {
    Script { interpreter: PathBuf, argument: OsString },
    Elf(Needs),
}

#[derive(Default)]
pub struct Needs {
    pub interpreter: Option<PathBuf>,
    pub soname: Option<OsString>,
    pub libraries: Vec<OsString>,
    /// Searched before `LD_LIBRARY_PATH`, also for the libraries' own needs.
    pub rpath: Option<OsString>,
    /// Searched after it, and turns `rpath` off.
    pub runpath: Option<OsString>,
}

pub fn inspect(path: &Path) -> Result<Code, Error> {
    let file = File::open(path).map_err(cannot_copy(path))?;
    let mut head = [0; HEAD_BYTES];
    let length = file.read_at(&mut head, 0).map_err(cannot_copy(path))?;
    match &head[..length] {
        [b'#', b'!', rest @ ..] => Ok(script(rest)),
        // Class 2 is 64-bit, encoding 1 is little-endian, and machine 62 is x86-64.
        [0x7f, b'E', b'L', b'F', class, encoding, _, _, _, _, _, _, _, _, _, _, _, _, low, high, ..] => {
            if (class, encoding, low, high) != (&2, &1, &62, &0) {
                return Err(Error::Foreign(path.into()));
            }
            needs(&ReadCache::new(file)).map(Code::Elf).ok_or_else(|| Error::Damaged(path.into()))
        }
        _ => Err(Error::UnknownFormat(path.into())),
    }
}

fn script(text: &[u8]) -> Code {
    let line = text.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut words =
        line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty()).map(OsStr::from_bytes);
    let interpreter = words.next().unwrap_or_default().into();
    let argument = words.find(|word| !word.as_bytes().starts_with(b"-")).unwrap_or_default().into();
    Code::Script { interpreter, argument }
}

/// Reads the program headers alone, as the loader does: a stripped file may have no sections.
pub fn needs<'data>(data: impl ReadRef<'data>) -> Option<Needs> {
    let segments = FileHeader64::<LE>::parse(data).ok()?.program_headers(LE, data).ok()?;
    let mut needs = Needs::default();
    let mut dynamic = &[][..];
    for segment in segments {
        if let Some(path) = segment.interpreter(LE, data).ok()? {
            needs.interpreter = Some(OsStr::from_bytes(path).into());
        }
        dynamic = segment.dynamic(LE, data).ok()?.unwrap_or(dynamic);
    }
    let entries = || dynamic.iter().take_while(|entry| entry.d_tag(LE) != elf::DT_NULL);
    let values = |tag| entries().filter(move |entry| entry.d_tag(LE) == tag).map(|entry| entry.d_val(LE));
    let Some(address) = values(elf::DT_STRTAB).next() else { return Some(needs) };
    let start = segments.iter().filter(|segment| segment.p_type(LE) == elf::PT_LOAD).find_map(|segment| {
        let within =
            address.checked_sub(segment.p_vaddr(LE)).filter(|within| *within < segment.p_filesz(LE))?;
        segment.p_offset(LE).checked_add(within)
    })?;
    let table = StringTable::new(data, start, start.checked_add(values(elf::DT_STRSZ).next()?)?);
    let strings = |tag| -> Option<Vec<OsString>> {
        values(tag)
            .map(|offset| Some(OsStr::from_bytes(table.get(offset.try_into().ok()?).ok()?).into()))
            .collect()
    };
    needs.libraries = strings(elf::DT_NEEDED)?;
    needs.soname = strings(elf::DT_SONAME)?.pop();
    needs.runpath = strings(elf::DT_RUNPATH)?.pop();
    needs.rpath = strings(elf::DT_RPATH)?.pop().filter(|_| needs.runpath.is_none());
    Some(needs)
}
