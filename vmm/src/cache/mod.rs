//! The user's cache: kernels, snapshots and whatever else is dear to make and safe to lose.

pub mod atomic;
mod key;
mod lock;
pub mod snapshot;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

pub use key::Key;

use crate::error::{Diagnose, Failure};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot tell where to keep irs-vmm's files: neither {0} nor HOME names an absolute path")]
    NoHome(&'static str),
    #[error("cannot write to {}", path.display())]
    Write { variable: &'static str, path: PathBuf, source: io::Error },
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        let (Self::NoHome(variable) | Self::Write { variable, .. }) = self;
        Some(format!("set {variable} to a writable folder with free space"))
    }
}

/// One of the per-user folders of the XDG base directory specification.
#[derive(Clone, Copy)]
pub struct Home {
    variable: &'static str,
    default: &'static str,
}

/// What may be deleted at any time.
pub const CACHE: Home = Home { variable: "XDG_CACHE_HOME", default: ".cache" };

/// What the user's own programs depend on, and so must outlive the cache.
pub const DATA: Home = Home { variable: "XDG_DATA_HOME", default: ".local/share" };

impl Home {
    /// Where `name` is or would be. Nothing is created.
    pub fn path(self, name: impl AsRef<Path>) -> Result<PathBuf, Error> {
        let absolute = |value: OsString| Some(PathBuf::from(value)).filter(|path| path.is_absolute());
        let base = env::var_os(self.variable).and_then(absolute);
        let base = base.or_else(|| Some(absolute(env::home_dir()?.into())?.join(self.default)));
        Ok(base.ok_or(Error::NoHome(self.variable))?.join("irs-vmm").join(name))
    }

    /// The path of the file `name`, which is written unless it already holds `contents`.
    pub fn file(self, name: impl AsRef<Path>, contents: &[u8]) -> Result<PathBuf, Error> {
        let path = self.path(name)?;
        if !fs::read(&path).is_ok_and(|present| present == contents) {
            let parent = path.parent().unwrap_or(&path);
            let written = fs::create_dir_all(parent).and_then(|()| atomic::write(&path, contents));
            written.map_err(self.cannot_write(&path))?;
        }
        Ok(path)
    }

    /// The path of the folder `name`, which appears whole or not at all.
    ///
    /// If it is missing, one process has `fill` make it under another name while the others wait.
    pub fn folder(
        self,
        name: impl AsRef<Path>,
        fill: impl FnOnce(&Path) -> Result<(), Failure>,
    ) -> Result<PathBuf, Failure> {
        let path = self.path(name)?;
        if path.is_dir() {
            return Ok(path);
        }
        let mut workshop = path.clone().into_os_string();
        workshop.push(".partial");
        let workshop = lock::Folder::wait_for(workshop.into()).map_err(self.cannot_write(&path))?;
        let result = if path.is_dir() { Ok(()) } else { self.fill(workshop.path(), &path, fill) };
        workshop.remove();
        result.map(|()| path)
    }

    fn fill(
        self,
        workshop: &Path,
        path: &Path,
        fill: impl FnOnce(&Path) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let draft = workshop.join("draft");
        // A process that was killed may have left one.
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir(&draft).map_err(self.cannot_write(path))?;
        fill(&draft)?;
        Ok(fs::rename(&draft, path).map_err(self.cannot_write(path))?)
    }

    /// For `map_err` on a failed write to `path`.
    pub fn cannot_write(self, path: &Path) -> impl Fn(io::Error) -> Error {
        move |source| Error::Write { variable: self.variable, path: path.into(), source }
    }
}
