//! The commands' part in `--policy machine`.

pub mod explore;
pub mod run;
pub mod trace;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use irs_abi::paths;

use super::{Reporter, guest};
use crate::deterministic::{Accel, Machine, Stop};
use crate::error::{Diagnose, Failure};
use crate::job::Job;
use crate::machine::backend::Backend;
use crate::monitor::counted;
use crate::session::{OutDir, Session, Streams};
use crate::toolchain::program::{self, Kind};
use crate::trace_file::TraceFile;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("--policy machine needs a VM, and --accel host has none")]
    NoVm,
    #[error("{0} cannot be used with --policy machine")]
    Conflict(&'static str),
    #[error("{0} is a recording of the machine, so the policy can only be `machine`")]
    OtherPolicy(String),
    #[error("{0} orders the events of threads, which --policy machine does not see")]
    ThreadTrace(String),
    #[error("a recording of the machine cannot hold {0}, so --record cannot be used with it")]
    RecordedTrace(String),
    #[error("the recorded run had --seed {0}")]
    OtherSeed(u64),
    #[error("no run came to its end within --timeout, so nothing was searched")]
    NoRun,
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        match self {
            Self::NoVm => Some("leave out --accel, or use --accel qemu".into()),
            Self::OtherPolicy(_) => Some("leave out --policy".into()),
            Self::ThreadTrace(_) => Some(
                "leave out --policy; with --accel kvm it does see the marks of a program built with --manual, unless the \
                 trace is a recording"
                    .into(),
            ),
            Self::RecordedTrace(_) => Some("the same trace and --seed repeat the run".into()),
            Self::OtherSeed(_) => Some("leave out --seed".into()),
            Self::NoRun => Some("raise --timeout".into()),
            Self::Conflict(_) => None,
        }
    }
}

/// A machine, or what kept it from booting, and what the options say about its runs.
struct Prepared {
    accel: Accel,
    machine: Result<Machine, Stop>,
    timeout: Option<Duration>,
    out: OutDir,
    streams: Streams,
}

/// `own_files` are those that we read or write. The job is the same whether or not they are there yet.
fn prepare<'a>(
    guest: &guest::Options,
    command: &[OsString],
    own_files: impl Iterator<Item = &'a PathBuf>,
    order: Option<&TraceFile>,
    reporter: Reporter,
) -> Result<Prepared, Failure> {
    let guest = match guest.accel {
        guest::Accel::Host => Err(Error::NoVm),
        _ if guest.gdb_kernel.is_some() => Err(Error::Conflict("--gdb-kernel")),
        guest::Accel::Kvm => Ok(guest.clone()),
        _ => Ok(guest.on(guest::Accel::Qemu)),
    }?;
    let refusal = |file: &TraceFile| Err(Error::ThreadTrace(file.name().into()).into());
    if let Some(file) =
        order.filter(|file| guest.accel != guest::Accel::Kvm || file.trace().recording().is_some())
    {
        return refusal(file);
    }
    let Session { backend, mut job, timeout, boot_limit, out, console, streams, .. } =
        guest.session(command.into(), None, reporter)?;
    own_files.for_each(|path| job.files.withhold(path));
    if let Some(file) = order {
        if !matches!(program::classify(&job.program), Ok(Kind::Marked | Kind::Script)) {
            return refusal(file);
        }
        preload_runtime(&mut job);
    }
    let (accel, spec) = match backend {
        Backend::Qemu(spec) => (Accel::Qemu, spec),
        Backend::Kvm(spec) => (Accel::Kvm, spec),
        Backend::Host => return Err(Error::NoVm.into()),
    };
    let mut machine = Machine::new(job, accel, spec, console, boot_limit);
    machine.iter_mut().for_each(|machine| machine.trace = order.map(|file| file.trace().clone()));
    Ok(Prepared { accel, machine, timeout, out, streams })
}

/// A marked program carries a runtime of its own, which may be too old to make hypercalls.
fn preload_runtime(job: &mut Job) {
    let mut libraries = OsString::from(paths::RUNTIME);
    if let Some(index) = job.environment.iter().position(|(name, _)| name == "LD_PRELOAD") {
        libraries.extend([":".into(), job.environment.remove(index).1]);
    }
    job.environment.push(("LD_PRELOAD".into(), libraries));
}

/// As in `1,234,567`.
fn grouped(number: u64) -> indicatif::HumanCount {
    indicatif::HumanCount(number)
}
