//! The dynamic loader's index of the system's libraries.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub const PATH: &str = "/etc/ld.so.cache";

const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const HEADER_BYTES: usize = 48;
const ENTRY_BYTES: usize = 24;
/// The flags of an entry for glibc on x86-64.
const X86_64_LIBRARY: usize = 0x303;

/// From the magic on, since offsets count from there. An older format may come before it.
pub struct LoaderCache(Vec<u8>);

impl LoaderCache {
    /// Empty if the host has none that we understand.
    pub fn of_host() -> Self {
        let mut bytes = std::fs::read(PATH).unwrap_or_default();
        let start = bytes.windows(MAGIC.len()).position(|window| window == MAGIC).unwrap_or(bytes.len());
        Self(bytes.split_off(start))
    }

    /// The build of the library that runs on any processor.
    pub fn find(&self, name: &OsStr) -> Option<&Path> {
        let entries = (HEADER_BYTES..self.0.len()).step_by(ENTRY_BYTES).take(self.number(MAGIC.len())?);
        let mut usable = entries.filter(|&entry| {
            self.number(entry) == Some(X86_64_LIBRARY) && self.0.get(entry + 16..entry + 24) == Some(&[0; 8])
        });
        self.string(usable.find(|entry| self.string(entry + 4) == Some(name))? + 8).map(Path::new)
    }

    fn number(&self, offset: usize) -> Option<usize> {
        Some(u32::from_le_bytes(*self.0.get(offset..)?.first_chunk()?) as usize)
    }

    fn string(&self, pointer: usize) -> Option<&OsStr> {
        let text = CStr::from_bytes_until_nul(self.0.get(self.number(pointer)?..)?).ok()?;
        Some(OsStr::from_bytes(text.to_bytes()))
    }
}
