//! The JSON that `--report` writes.

use std::io;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::cache::atomic;
use crate::error::Diagnose;
use crate::replicate::Facts;

#[derive(Serialize)]
pub struct Report {
    pub accel: &'static str,
    pub vcpus: u32,
    pub policy: String,
    pub outcome: &'static str,
    pub exit_code: u8,
    /// A count for each thread.
    pub events: Vec<u64>,
    pub hypercalls: u64,
    pub vcpu_halts: u64,
    pub run_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Facts>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write the report to {path}")]
pub struct Error {
    path: PathBuf,
    source: io::Error,
}

impl Diagnose for Error {}

impl Report {
    pub fn write(&self, path: &Path) -> Result<(), Error> {
        let write = || {
            let text = serde_json::to_string_pretty(self)? + "\n";
            // A rename would replace a link such as /dev/stdout, or a pipe, and not write to it.
            match path.symlink_metadata() {
                Ok(found) if !found.is_file() => std::fs::write(path, text),
                _ => atomic::write(path, text.as_bytes()),
            }
        };
        write().map_err(|source| Error { path: path.into(), source })
    }
}
