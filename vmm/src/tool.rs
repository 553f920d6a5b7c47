//! Running the host's tools.

use std::env;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use rustix::fs::Access;

use crate::error::Diagnose;

/// How much of a failed tool's complaint is shown.
const SHOWN_LINES: usize = 12;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot start {tool}")]
    Start { tool: String, source: io::Error },
    #[error("{tool} failed ({status})")]
    Failed { tool: String, status: ExitStatus, complaint: String },
}

impl Diagnose for Error {
    fn details(&self) -> Vec<String> {
        let Self::Failed { complaint, .. } = self else { return Vec::new() };
        let lines: Vec<_> = complaint.lines().filter(|line| !line.is_empty()).map(String::from).collect();
        lines[lines.len().saturating_sub(SHOWN_LINES)..].to_vec()
    }
}

/// Runs the command to its end, and gives what it printed.
pub fn output(command: &mut Command) -> Result<String, Error> {
    Ok(String::from_utf8_lossy(&raw_output(command)?).into())
}

pub fn raw_output(command: &mut Command) -> Result<Vec<u8>, Error> {
    let output = command.stdin(Stdio::null()).output().map_err(|source| cannot_start(command, source))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr).into();
        return Err(Error::Failed { tool: name(command), status: output.status, complaint });
    }
    Ok(output.stdout)
}

pub fn cannot_start(command: &Command, source: io::Error) -> Error {
    Error::Start { tool: name(command), source }
}

fn name(command: &Command) -> String {
    command.get_program().to_string_lossy().into()
}

/// Every executable of that name in `PATH`, in order.
pub fn in_path(name: impl AsRef<OsStr>) -> Vec<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&folders)
        .map(|folder| folder.join(Path::new(&name)))
        .filter(|path| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok())
        .collect()
}
