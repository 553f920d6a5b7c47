//! Files that appear whole or not at all.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::TempPath;

/// As for any new file, the umask takes its share.
const MODE: u32 = 0o666;

/// Replaces the file at `path` with one that holds `contents`.
pub fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    let pending = PendingFile::create(path)?;
    pending.file().write_all(contents)?;
    pending.commit().map(drop)
}

/// A file that has no name until it is committed, so that not even `kill -9` leaves part of it behind.
pub struct PendingFile {
    file: File,
    destination: PathBuf,
    /// Only on file systems that have no nameless files.
    temporary: Option<TempPath>,
}

impl PendingFile {
    /// Opens an empty file for reading and writing. Whatever is at `destination` stays for now.
    pub fn create(destination: &Path) -> io::Result<Self> {
        let folder = folder_of(destination);
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let (file, temporary) = match rustix::fs::open(folder, flags, Mode::from_raw_mode(MODE)) {
            Ok(file) if Path::new("/proc/self/fd").exists() => (file.into(), None),
            _ => {
                let (file, name) =
                    hidden().permissions(Permissions::from_mode(MODE)).tempfile_in(folder)?.into_parts();
                (file, Some(name))
            }
        };
        Ok(Self { file, destination: destination.into(), temporary })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Gives the file its name, in place of any file that had it.
    pub fn commit(self) -> io::Result<File> {
        let link = |name: &Path| {
            let source = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            Ok(rustix::fs::linkat(CWD, source, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
        };
        let temporary = match self.temporary {
            Some(name) => name,
            None if link(&self.destination).is_ok() => return Ok(self.file),
            // A link cannot replace a file, but a rename can.
            None => hidden().make_in(folder_of(&self.destination), link)?.into_temp_path(),
        };
        temporary.persist(&self.destination)?;
        Ok(self.file)
    }
}

fn hidden() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".irs-vmm-");
    builder
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_old_file_stays_until_the_commit_and_nothing_else_does() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        write(&path, b"old").unwrap();

        let pending = PendingFile::create(&path).unwrap();
        pending.file().write_all(b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        pending.commit().unwrap();
        drop(PendingFile::create(&folder.path().join("abandoned")).unwrap());

        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
