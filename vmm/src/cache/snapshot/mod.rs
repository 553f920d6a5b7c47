//! The store of booted guests.
//!
//! An entry is a folder of files and a manifest. The files have no names until all are written, and the
//! manifest comes last, so an entry without one does not exist. Readers take no lock: they open every
//! file and check it against the manifest, and an open file outlives its eviction.

mod evict;
mod manifest;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, io, process, thread};

use rustix::fs::Access;

use super::atomic::PendingFile;
use super::{CACHE, Key, lock};

const DEFAULT_LIMIT_MIB: u64 = 2048;

/// Longer than the slowest boot. A builder that takes longer has been suspended.
const PATIENCE: Duration = Duration::from_secs(300);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct Store {
    folder: PathBuf,
    limit_bytes: u64,
}

pub enum Lookup {
    Found(Entry),
    /// It is the caller's turn to make the entry. Others wait until the draft is published or dropped.
    Missing(Draft),
    /// The cache cannot be written, so boot without it.
    Unavailable,
}

/// Looks in the user's store.
pub fn lookup(key: &Key) -> Lookup {
    Store::of_user().map_or(Lookup::Unavailable, |store| store.lookup(key))
}

impl Store {
    pub fn of_user() -> Result<Self, super::Error> {
        let limit = env::var("IRS_SNAPSHOT_CACHE_MIB").ok().and_then(|text| text.parse().ok());
        let limit_bytes = limit.unwrap_or(DEFAULT_LIMIT_MIB).saturating_mul(1 << 20);
        Ok(Self { folder: CACHE.path("snapshots")?, limit_bytes })
    }

    /// Finds the entry, waiting while another process makes it. A damaged entry is missing.
    pub fn lookup(&self, key: &Key) -> Lookup {
        self.try_lookup(&self.folder.join(key.to_string())).unwrap_or(Lookup::Unavailable)
    }

    fn try_lookup(&self, path: &Path) -> io::Result<Lookup> {
        fs::create_dir_all(&self.folder)?;
        // QEMU opens a RAM image for writing even to map it privately.
        rustix::fs::access(&self.folder, Access::WRITE_OK)?;
        if let Ok(files) = manifest::open(path) {
            return Ok(Lookup::Found(Entry { files }));
        }
        let start = Instant::now();
        let folder = loop {
            match lock::Folder::try_take(path.into())? {
                Some(folder) => break folder,
                None if start.elapsed() > PATIENCE => return Ok(Lookup::Unavailable),
                None => thread::sleep(POLL_INTERVAL),
            }
        };
        if let Ok(files) = manifest::open(path) {
            return Ok(Lookup::Found(Entry { files }));
        }
        for leftover in fs::read_dir(path)? {
            fs::remove_file(leftover?.path())?;
        }
        Ok(Lookup::Missing(Draft { folder, files: BTreeMap::new(), limit_bytes: self.limit_bytes }))
    }

    /// Forgets an entry that is intact and yet could not be restored.
    pub fn discard(&self, key: &Key) {
        if let Ok(Some(folder)) = lock::Folder::try_take(self.folder.join(key.to_string())) {
            folder.remove();
        }
    }
}

/// A checked entry. Its files stay usable even if it is evicted, and must not be written.
pub struct Entry {
    files: BTreeMap<String, File>,
}

impl Entry {
    /// The file, positioned at its start until someone reads from it.
    pub fn file(&self, name: &str) -> io::Result<&File> {
        self.files.get(name).ok_or_else(|| io::Error::other(format!("the snapshot has no file {name:?}")))
    }

    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let file = self.file(name)?;
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        Ok(bytes)
    }
}

/// An entry in the making. Dropping it leaves nothing.
pub struct Draft {
    folder: lock::Folder,
    files: BTreeMap<String, PendingFile>,
    limit_bytes: u64,
}

impl Draft {
    /// Adds an empty file, open for reading and writing. Holes in it cost nothing.
    pub fn create(&mut self, name: &str) -> io::Result<File> {
        let pending = PendingFile::create(&self.folder.path().join(name))?;
        let file = pending.file().try_clone();
        self.files.insert(name.into(), pending);
        file
    }

    /// Adds a file that holds `bytes`, with holes for its pages of zeros.
    pub fn write(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let file = self.create(name)?;
        file.set_len(bytes.len() as u64)?;
        let used: Vec<bool> = bytes.chunks(manifest::PAGE).map(|page| !manifest::is_zero(page)).collect();
        let mut start = 0;
        for run in used.chunk_by(bool::eq) {
            let end = bytes.len().min(start + run.len() * manifest::PAGE);
            if run[0] {
                file.write_all_at(&bytes[start..end], start as u64)?;
            }
            start = end;
        }
        Ok(())
    }

    /// Makes the entry visible. By now nothing may write to its files any more.
    pub fn publish(mut self) -> io::Result<Entry> {
        let pending = std::mem::take(&mut self.files);
        manifest::publish(self.folder.path(), pending)?;
        let files = manifest::open(self.folder.path())?;
        if let Some(store) = self.folder.path().parent() {
            // Our lock keeps this entry out of it.
            evict::shrink(store, self.limit_bytes);
        }
        Ok(Entry { files })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.folder.path().join(manifest::NAME).exists() {
            self.folder.remove();
        }
    }
}

/// A path by which a child process can open `file` for as long as we hold it, named or not.
pub fn path_for_child(file: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd()).into()
}
