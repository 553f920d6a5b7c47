//! Streams formatted text to a file that appears whole, or to standard output.

use std::fmt;
use std::fs::{self, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::cache::atomic::PendingFile;
use crate::error::Diagnose;

#[derive(Debug, thiserror::Error)]
#[error("cannot write {}", path.display())]
pub struct Error {
    path: PathBuf,
    source: io::Error,
}

impl Diagnose for Error {}

/// Gives `path`, or standard output for `-`, the text that `produce` writes.
pub fn write(path: &Path, produce: impl FnOnce(&mut dyn fmt::Write) -> fmt::Result) -> Result<(), Error> {
    let result = if path == Path::new("-") {
        stream(io::stdout().lock(), produce)
    } else if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
        // A device, a pipe or a link is written through, not replaced.
        let file = OpenOptions::new().write(true).create(true).truncate(true).open(path);
        file.and_then(|file| stream(file, produce))
    } else {
        PendingFile::create(path).and_then(|pending| {
            stream(pending.file(), produce)?;
            pending.commit().map(drop)
        })
    };
    match result {
        // A reader that has gone has all that it wanted.
        Err(source) if source.kind() != io::ErrorKind::BrokenPipe => Err(Error { path: path.into(), source }),
        _ => Ok(()),
    }
}

fn stream(out: impl Write, produce: impl FnOnce(&mut dyn fmt::Write) -> fmt::Result) -> io::Result<()> {
    let mut adapter = Adapter { out: BufWriter::with_capacity(1 << 16, out), error: None };
    match produce(&mut adapter) {
        Ok(()) => adapter.out.flush(),
        Err(unformattable) => Err(adapter.error.unwrap_or_else(|| io::Error::other(unformattable))),
    }
}

/// Keeps the cause, which `fmt::Error` cannot carry.
struct Adapter<W> {
    out: W,
    error: Option<io::Error>,
}

impl<W: Write> fmt::Write for Adapter<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.out.write_all(text.as_bytes()).map_err(|error| {
            self.error = Some(error);
            fmt::Error
        })
    }
}
