//! Names for cached things, made from everything that they depend on.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fmt, io};

/// A hash of parts, in order. It prints as a file name.
#[derive(Clone)]
pub struct Key {
    kind: &'static str,
    hasher: blake3::Hasher,
}

impl Key {
    /// `kind` starts the name, for those who look into the cache.
    pub fn new(kind: &'static str) -> Self {
        Self { kind, hasher: blake3::Hasher::new() }
    }

    pub fn bytes(mut self, part: impl AsRef<[u8]>) -> Self {
        let part = part.as_ref();
        self.hasher.update(&part.len().to_le_bytes()).update(part);
        self
    }

    pub fn number(self, part: impl Into<u64>) -> Self {
        self.bytes(part.into().to_le_bytes())
    }

    /// Adds a file without reading it: any change to it, or another file in its place, gives another key.
    pub fn file(self, path: impl AsRef<Path>) -> io::Result<Self> {
        Ok(self.identity(&fs::metadata(path)?))
    }

    /// Adds this build of irs-vmm, for things whose format is private to it.
    pub fn this_build(self) -> io::Result<Self> {
        self.file("/proc/self/exe")
    }

    /// The change time is the part that no tool can set back.
    pub(super) fn identity(self, file: &Metadata) -> Self {
        let times =
            [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()].map(i64::cast_unsigned);
        [file.dev(), file.ino(), file.len()].into_iter().chain(times).fold(self, Self::number)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{:.32}", self.kind, self.hasher.finalize().to_hex().as_str())
    }
}
