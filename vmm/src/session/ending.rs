//! The ways in which a session ends.

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

use crate::error::{Diagnose, Failure};

#[derive(Debug)]
pub enum Ending<V> {
    /// The program ran to its end, by exit or by a signal.
    Exited(ExitStatus),
    /// The server of calls ended the run.
    Verdict(V),
    TimedOut,
    /// We got this signal, as from Ctrl-C.
    Interrupted(i32),
    /// The guest's kernel panicked or reset. The failure holds the end of its console.
    Panicked(Failure),
    /// Anything else went wrong.
    Failed(Failure),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the guest's kernel {} {}", if has_panicked(.console) { "panicked" } else { "reset" },
        if *.booted { "while the program ran" } else { "during boot" })]
    Reset { booted: bool, console: Vec<String> },
    #[error("the guest did not start the program within {} s", .limit.as_secs())]
    BootHung { limit: Duration, console: Vec<String> },
    /// The agent's own words.
    #[error("{0}")]
    Agent(String),
    #[error("the guest sent a garbled message")]
    Garbled,
    #[error("cannot write the program's output")]
    Output(#[source] io::Error),
    #[error("cannot write {path}")]
    Write { path: PathBuf, source: io::Error },
    #[error("the machine was switched off")]
    Unplugged,
    #[error("the guest's files for --out add up to more than its memory")]
    TooMuchOutput,
    #[error("cannot supervise the guest")]
    Host(#[source] io::Error),
}

fn has_panicked(console: &[String]) -> bool {
    console.iter().any(|line| line.contains("Kernel panic"))
}

impl Diagnose for Error {
    fn details(&self) -> Vec<String> {
        match self {
            Self::Reset { console, .. } | Self::BootHung { console, .. } => console.clone(),
            _ => Vec::new(),
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Reset { console, .. } if console.iter().any(|line| line.contains("memory")) => {
                "raise --memory"
            }
            Self::Reset { booted: false, .. } | Self::BootHung { .. } => {
                "--console FILE saves the whole boot log; check --kernel, --cmdline, --initrd and --memory"
            }
            Self::TooMuchOutput => "sparse files and hard links count in full: raise --memory",
            Self::Garbled => "the program may have written over the memory that it shares with irs-vmm",
            _ => return None,
        };
        Some(help.into())
    }
}
