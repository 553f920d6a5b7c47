//! Exclusive use of a folder. The lock is on the folder itself, so there is no lock file to leave behind,
//! and the kernel releases it however its holder ends.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    /// Locks the folder, creating it if need be.
    pub fn wait_for(path: PathBuf) -> io::Result<Self> {
        loop {
            let folder = Self::open(path.clone())?;
            folder.handle.lock()?;
            if folder.is_in_place() {
                return Ok(folder);
            }
        }
    }

    /// As [`Self::wait_for`], but gives `None` while another process has it.
    pub fn try_take(path: PathBuf) -> io::Result<Option<Self>> {
        let folder = Self::open(path)?;
        match folder.handle.try_lock() {
            Ok(()) => Ok(folder.is_in_place().then_some(folder)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn open(path: PathBuf) -> io::Result<Self> {
        loop {
            fs::create_dir_all(&path)?;
            match File::open(&path) {
                // Its last holder removed it just now.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                opened => return Ok(Self { path, handle: opened? }),
            }
        }
    }

    /// The previous holder may have removed the folder that we waited on.
    fn is_in_place(&self) -> bool {
        match (self.handle.metadata(), fs::metadata(&self.path)) {
            (Ok(held), Ok(named)) => (held.dev(), held.ino()) == (named.dev(), named.ino()),
            _ => false,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Removes the folder with all that is in it. What cannot be removed is left for the next holder.
    pub fn remove(&self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}
