//! `irs-vmm [OPTIONS] -- PROGRAM`.

use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::{EXIT_FAILURE, Voice, guest, say};
use crate::error::Failure;
use crate::region::Region;
use crate::report::Report;
use crate::session::{self, Ending};

const EXIT_TIMEOUT: u8 = 124;
const EXIT_SIGNAL_BASE: u8 = 128;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", last = true)]
    command: Vec<OsString>,
    /// Write facts about the run to FILE, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    voice: Voice,
    #[command(flatten)]
    guest: guest::Options,
}

pub fn run(options: Options) -> Result<u8, Failure> {
    let Options { command, report, voice, guest } = options;
    let session = guest.session(command, None, voice)?;
    let accel = session.backend.name();
    let region = Arc::new(Region::new().map_err(session::Error::Host)?);

    let outcome = session.run(&region, || None::<Infallible>)?;

    outcome.warnings.iter().for_each(|warning| voice.note(warning));
    let (name, exit_code) = announce(&outcome.ending, voice);
    if let Some(path) = report {
        let report = Report {
            accel,
            vcpus: guest.vcpus,
            policy: "free".into(),
            outcome: name,
            exit_code,
            events: Vec::new(),
            hypercalls: outcome.hypercalls,
            vcpu_halts: outcome.vcpu_halts,
            run_ns: outcome.run_time.as_nanos() as u64,
        };
        report.write(&path)?;
    }
    Ok(exit_code)
}

/// Tells the user of an ending that is not a plain exit. Returns its name in the report, and our status.
fn announce(ending: &Ending<Infallible>, voice: Voice) -> (&'static str, u8) {
    match ending {
        Ending::Exited(status) => match status.signal() {
            None => ("exited", status.code().map_or(EXIT_FAILURE, |code| code as u8)),
            Some(signal) => {
                match signal {
                    // As a shell would not mention it.
                    libc::SIGPIPE => {}
                    libc::SIGKILL => {
                        voice.note("the program was killed; if it ran out of memory, raise --memory")
                    }
                    _ => voice.note(format_args!("the program ended with {status}")),
                }
                ("signal", EXIT_SIGNAL_BASE + signal as u8)
            }
        },
        Ending::Verdict(verdict) => match *verdict {},
        Ending::TimedOut => {
            say("error: the program did not end within --timeout");
            ("timeout", EXIT_TIMEOUT)
        }
        Ending::Interrupted(signal) => {
            say("irs-vmm: interrupted");
            ("interrupted", EXIT_SIGNAL_BASE + *signal as u8)
        }
        Ending::Panicked(failure) => {
            say(failure);
            ("panic", EXIT_FAILURE)
        }
        Ending::Failed(failure) => {
            say(failure);
            ("error", EXIT_FAILURE)
        }
    }
}
