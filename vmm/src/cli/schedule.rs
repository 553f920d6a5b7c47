//! The options that say how threads are scheduled.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use irs_sched::gate::{GATES, Gate};
use irs_sched::policy::{Choice, ChoiceError};
use irs_trace::Recording;

use super::Reporter;
use super::machine::{self, run::Wish};
use crate::error::{Diagnose, Failure};
use crate::job::Job;
use crate::monitor::{Identity, Schedule};
use crate::toolchain::program::{self, Kind};
use crate::trace_file::{AnyFile, MachineFile, TraceFile, printable};

#[derive(Debug, thiserror::Error)]
#[error("the thesis's gates only enforce traces, and cannot be used with --policy {0}")]
struct GateWithPolicy(Choice);

impl Diagnose for GateWithPolicy {}

#[derive(Clone, Copy)]
enum Policy {
    Threads(Choice),
    Machine,
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(choice) => Ok(Self::Threads(choice)),
            Err(_) if text == "machine" => Ok(Self::Machine),
            Err(error @ ChoiceError::Name(_)) => Err(format!("{error}; or machine, for the whole guest")),
            Err(error) => Err(error.to_string()),
        }
    }
}

/// The two levels of control.
pub enum Level {
    Threads(Box<Schedule>),
    Machine(Box<Wish>),
}

fn gate_parser() -> impl TypedValueParser<Value = Gate> {
    PossibleValuesParser::new(GATES.map(|(name, _)| name)).map(|name| Gate::named(&name).unwrap_or_default())
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Schedule")]
pub struct Options {
    /// Follow this trace (.vc or Graphviz; - for standard input)
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Which trace, from 1, of a file that holds several
    #[arg(long, value_name = "N", requires = "trace", hide_short_help = true)]
    trace_index: Option<usize>,
    /// Write the order of this run to FILE, as a trace
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// machine, which makes any program repeat; or, for the threads of one process, free, serial, lockstep,
    /// logical-time, round-robin, qithread[,-RULE...] or dthreads[,-partial]
    /// [default: free with a trace; else lockstep, or qithread for an unmodified program]
    #[arg(long, value_name = "NAME")]
    policy: Option<Policy>,
    /// How the trace is enforced: in shared memory, by a hypercall at every event (trap), or by one of the
    /// IRS thesis's designs
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = gate_parser())]
    #[arg(help_heading = super::guest::RARE, hide_short_help = true)]
    gate: Gate,
    /// Seeds the policy and the program's randomness [default: 0, or the recording's]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Give the program real clocks and sleeps
    #[arg(long)]
    real_time: bool,
}

impl Options {
    pub fn level(&self, vcpus: u32) -> Result<Level, Failure> {
        let trace = self.trace.as_deref().map(|path| AnyFile::load(path, self.trace_index)).transpose()?;
        Ok(match (trace, self.policy) {
            (Some(AnyFile::Machine(file)), Some(Policy::Threads(_))) => {
                Err(machine::Error::OtherPolicy(file.name))?
            }
            (Some(AnyFile::Threads(file)), Some(Policy::Machine)) => {
                Level::Machine(Wish { order: Some(*file), ..self.wish(None)? }.into())
            }
            (Some(AnyFile::Machine(file)), _) => Level::Machine(self.wish(Some(*file))?.into()),
            (None, Some(Policy::Machine)) => Level::Machine(self.wish(None)?.into()),
            (Some(AnyFile::Threads(file)), _) => Level::Threads(self.of_threads(Some(*file), vcpus)?.into()),
            (None, _) => Level::Threads(self.of_threads(None, vcpus)?.into()),
        })
    }

    /// For the commands that have no machine.
    pub fn schedule(&self, vcpus: u32) -> Result<Schedule, Failure> {
        match self.level(vcpus)? {
            Level::Threads(schedule) => Ok(*schedule),
            Level::Machine(_) => Err(machine::Error::Conflict("this command").into()),
        }
    }

    fn wish(&self, replay: Option<MachineFile>) -> Result<Wish, machine::Error> {
        let recorded = replay.as_ref().map(|file| file.recording.seed);
        match recorded.zip(self.seed) {
            _ if self.real_time => Err(machine::Error::Conflict("--real-time")),
            _ if self.gate != Gate::default() => Err(machine::Error::Conflict("--gate")),
            Some((recorded, asked)) if recorded != asked => Err(machine::Error::OtherSeed(recorded)),
            _ => Ok(Wish {
                replay,
                order: None,
                trace: self.trace.clone(),
                record: self.record.clone(),
                seed: self.seed.or(recorded).unwrap_or(0),
            }),
        }
    }

    /// A recording supplies the seed, the CPU count and the kind of time, where the user does not.
    fn of_threads(&self, trace: Option<TraceFile>, vcpus: u32) -> Result<Schedule, Failure> {
        let recording = trace.as_ref().and_then(|file| file.trace().recording());
        Ok(Schedule {
            record: self.record.clone(),
            policy: self.policy()?,
            gate: self.gate,
            seed: self.seed.or(recording.map(|recording| recording.seed)).unwrap_or(0),
            real_time: self.real_time || recording.is_some_and(|recording| recording.real_time),
            vcpus,
            cpus: recording.map(|recording| recording.cpus).filter(|&cpus| cpus > 0).unwrap_or(vcpus),
            trace,
        })
    }

    fn policy(&self) -> Result<Option<Choice>, GateWithPolicy> {
        let asked = self
            .policy
            .and_then(|policy| if let Policy::Threads(choice) = policy { Some(choice) } else { None });
        match (self.gate.design(), asked) {
            (None, asked) => Ok(asked),
            (Some(_), None | Some(Choice::Free)) => Ok(Some(Choice::Free)),
            (Some(_), Some(other)) => Err(GateWithPolicy(other)),
        }
    }
}

/// Warns of what will keep the job from following its schedule, and gives its identity if a recording
/// needs that.
pub fn examine(job: &Job, schedule: &Schedule, reporter: Reporter) -> Option<Identity> {
    let kind = program::classify(&job.program).ok();
    match kind {
        Some(Kind::Static) => {
            reporter.note("warning: the program is statically linked, so we cannot schedule its threads")
        }
        Some(Kind::Go) => {
            reporter.note("warning: Go makes its own threads and system calls, so we cannot schedule them")
        }
        _ => {}
    }
    let searched = schedule.trace.as_ref().map(|file| file.trace().supplement()).filter(|_| kind.is_some());
    if let Some((command, digest)) = searched.and_then(|it| Some((&it.program, it.binary.as_ref()?))) {
        let identity = identify(&job.program, &job.arguments);
        if identity.digest != *digest || identity.command.get(1..) != command.get(1..) {
            let command = printable(&String::from_utf8_lossy(&command.join(&b' ')));
            reporter.note(format_args!("warning: the trace was found with `{command}`, and this is another binary or has other arguments"));
        }
    }
    let recording = schedule.recording();
    let identity =
        (recording.is_some() || schedule.record.is_some()).then(|| identify(&job.program, &job.arguments))?;
    // The bundled program is no file of the host's, and is never what was recorded.
    if let Some(recording) = recording.filter(|_| kind.is_some()) {
        differences(recording, &identity, schedule).for_each(|warning| reporter.note(warning));
    }
    Some(identity)
}

pub fn identify(program: &Path, command: &[OsString]) -> Identity {
    let hash = File::open(program).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
    Identity {
        command: command.iter().map(|word| word.as_bytes().into()).collect(),
        digest: hash.map(|hash| hash.to_hex()[..32].into()).unwrap_or_default(),
    }
}

fn differences(
    recording: &Recording,
    identity: &Identity,
    schedule: &Schedule,
) -> impl Iterator<Item = String> {
    let words = |words: &[Vec<u8>]| printable(&String::from_utf8_lossy(&words.join(&b' ')));
    let (name, arguments) = recording.command.split_at(recording.command.len().min(1));
    [
        (recording.digest != identity.digest).then(|| {
            format!("warning: this is a different binary from the `{}` that was recorded", words(name))
        }),
        (identity.command.get(1..) != Some(arguments))
            .then(|| format!("warning: the recorded run had different arguments: `{}`", words(arguments))),
        (recording.seed != schedule.seed)
            .then(|| format!("warning: the recorded run had --seed {}", recording.seed)),
    ]
    .into_iter()
    .flatten()
}
