//! Files that live in memory and have no name, so that no ending can leave them behind.

use std::fs::File;
use std::io::{self, Write};

use rustix::fs::{MemfdFlags, memfd_create};

/// The label shows only in `/proc`.
pub fn holding(label: &str, contents: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create(label, MemfdFlags::CLOEXEC)?);
    file.write_all(contents)?;
    Ok(file)
}
