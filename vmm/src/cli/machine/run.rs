//! `irs-vmm --policy machine -- PROGRAM`, and the replay of its recordings.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::PathBuf;

use irs_trace::machine::{Ending as Recorded, Recording};
use serde::Serialize;

use super::{Prepared, counted, grouped, prepare};
use crate::cli::run::{EXIT_CANNOT_FOLLOW, EXIT_DEADLOCK, EXIT_TIMEOUT, announce};
use crate::cli::{Reporter, guest, say};
use crate::deterministic::given::{self, Times};
use crate::deterministic::input::Source;
use crate::deterministic::point::Point;
use crate::deterministic::{
    self, Accel, DEADLOCK_HOURS, Departure, Lockstep, Machine, Outcome, Plan, Setup, Stop, Verdict,
};
use crate::doubt::{self, Assurance, Doubt};
use crate::error::{Diagnose, Failure};
use crate::report::{self, AssuredReport, Report};
use crate::session::exchange::Sink;
use crate::session::{self, Ending};
use crate::text_output;
use crate::trace_file::{MachineFile, TraceFile, abridge};
use crate::verify::on_disturbed_host;

const AGREED: &str = "; a second run, on a disturbed host, agreed";
const DIFFERENCES_SHOWN: usize = 10;

/// What the options of the schedule ask of the machine.
pub struct Wish {
    pub replay: Option<MachineFile>,
    /// A trace of the program's marked events.
    pub order: Option<TraceFile>,
    /// Where either is, and where a recording is to go.
    pub trace: Option<PathBuf>,
    pub record: Option<PathBuf>,
    pub seed: u64,
}

pub struct Options {
    pub wish: Box<Wish>,
    pub command: Vec<OsString>,
    pub guest: guest::Options,
    pub report: Option<PathBuf>,
    pub gdb: Option<u16>,
    pub verify: bool,
    pub reporter: Reporter,
}

#[derive(Debug, thiserror::Error)]
#[error("{}", match .departure {
    None => format!("this is not the job that {name} recorded, so the replay has not begun"),
    Some(departure) => format!("the replay left {name} {}", when(*departure)),
})]
struct Departed {
    name: String,
    departure: Option<Departure>,
    differences: Vec<String>,
}

fn when(Departure { last_agreed, noticed }: Departure) -> String {
    match noticed {
        0 => "before the program began".into(),
        _ => format!("between instructions {} and {}", grouped(last_agreed), grouped(noticed)),
    }
}

impl Diagnose for Departed {
    fn details(&self) -> Vec<String> {
        match self.differences.len() {
            0 => vec!["it was given all that the recorded run was".into()],
            count => abridge(self.differences.iter().cloned(), count, DIFFERENCES_SHOWN),
        }
    }

    fn help(&self) -> Option<String> {
        Some(if self.differences.is_empty() {
            "unless the recording was edited, or a reader of the output went away, this is a fault of irs-vmm"
                .into()
        } else {
            "a recording holds for one job on one machine: undo the change, or explore again, or delete its \
 `check` lines to try the same preemptions anyway"
                .into()
        })
    }
}

/// One invocation, as far as it has come.
struct Invocation<'a> {
    options: &'a Options,
    facts: Report,
    assurance: Assurance,
    differences: Vec<String>,
    memory_hash: Option<String>,
}

#[derive(Serialize)]
struct MachineReport<'a> {
    #[serde(flatten)]
    facts: &'a Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    memory_hash: &'a Option<String>,
}

pub fn run(mut options: Options) -> Result<u8, Failure> {
    if let Some(file) = &options.wish.replay {
        options.guest.vcpus = file.recording.cpus;
        if options.guest.accel == guest::Accel::Auto && given::accel_of(&file.recording) == Accel::Kvm {
            options.guest.accel = guest::Accel::Kvm;
        }
    }
    let Options { wish, command, guest, report, reporter, .. } = &options;
    let own_files = [&wish.trace, &wish.record, report].into_iter().flatten();
    if let Some(file) = wish.order.as_ref().filter(|_| wish.record.is_some()) {
        return Err(super::Error::RecordedTrace(file.name().into()).into());
    }
    let prepared = prepare(guest, command, own_files, wish.order.as_ref(), *reporter)?;
    wish.order.iter().filter_map(TraceFile::warning).for_each(|warning| reporter.note(warning));
    let facts = Report {
        accel: prepared.accel.name(),
        vcpus: guest.vcpus,
        policy: "machine".into(),
        ..Report::default()
    };
    let mut this = Invocation {
        options: &options,
        facts,
        assurance: Assurance::default(),
        differences: Vec::new(),
        memory_hash: None,
    };
    if let Err(ending) = this.run(prepared) {
        this.assurance = Assurance::new(false, this.assurance.doubts().into());
        this.announce(&ending);
    }
    let facts = MachineReport { facts: &this.facts, memory_hash: &this.memory_hash };
    let whole = AssuredReport { report: &facts, assurance: &this.assurance };
    report.as_ref().map(|path| report::write(path, &whole)).transpose()?;
    Ok(this.facts.exit_code)
}

impl Invocation<'_> {
    fn run(&mut self, Prepared { machine, timeout, out, streams, .. }: Prepared) -> Result<(), Stop> {
        let Options { wish, gdb, verify, reporter, .. } = self.options;
        let (mut machine, recording) = (machine?, wish.replay.as_ref().map(|file| &file.recording));
        // Without checks it is only a schedule, as somebody may write by hand.
        let checked = recording.filter(|recording| !recording.checks.is_empty());
        if let Some(recording) = checked {
            machine.times = Times::recorded_in(recording);
            let differences = given::differences(recording, &machine)?;
            self.differences = differences.lines;
            if differences.is_another_job {
                self.tell_departure(None);
                return Ok(());
            }
        }
        let (note, is_kept) =
            (|text: &str| reporter.note(text), wish.record.is_some() || gdb.is_some() || *verify);
        let live = Source::Stream { file: streams.input.as_fd(), note: &note, is_kept };
        let plan =
            Plan { seed: wish.seed, preemptions: recording.map(|recording| recording.preemptions.clone()) };
        let setup = checked.map_or(Setup::quiet(plan, live), Setup::replay);
        let sink = Sink::to([streams.output, streams.errors]).map_err(session::Error::Host)?;
        let outcome = machine.run(Setup { sink, out, timeout, hashes_memory: *verify, ..setup })?;
        let own = is_kept.then(|| outcome.recording(&machine)).transpose().map(Option::flatten);
        let saved = wish.record.as_ref().zip(own.as_ref().ok().and_then(Option::as_ref));
        let saved = saved.map(|(path, own)| text_output::write(path, |out| write!(out, "{own}")));
        let is_interrupted = matches!(outcome.ending, Ending::Interrupted(_));
        let second = match &own {
            Ok(Some(own)) if *verify && !is_interrupted => {
                let setup = Setup { is_disturbed: true, hashes_memory: true, ..Setup::replay(own) };
                Some(on_disturbed_host(|| machine.run(setup))?)
            }
            _ => None,
        };
        self.memory_hash = outcome.lockstep.as_ref().and_then(Lockstep::memory_hash);
        let both = outcome.lockstep.as_ref().zip(second.as_ref().and_then(|second| second.lockstep.as_ref()));
        let pages = both.and_then(|(first, second)| first.differing_pages(second)).map(|pages| {
            pages
                .iter()
                .filter(|_| reporter.verbose)
                .for_each(|page| say(format_args!("irs-vmm: page {page:#x} differs")));
            pages.len() as u64
        });
        let second = match second.map(|second| second.ending) {
            Some(Ending::Verdict(Verdict::Departed(departure))) => Some(Err(departure)),
            Some(ending @ (Ending::Interrupted(_) | Ending::Failed(_) | Ending::Panicked(_))) => {
                return Err(ending);
            }
            second => second.map(|_| Ok(pages)),
        };
        self.tell(&machine, &outcome, checked, second);
        saved.transpose()?;
        let Some(own) = own? else { return Ok(()) };
        match gdb.filter(|_| !is_interrupted) {
            Some(port) => deterministic::gdb::serve(port, &machine, &own, Point::of_failure(&outcome), say),
            None => Ok(()),
        }
    }

    /// `second` says whether the second run of `--verify` agreed, and in lockstep how many pages of memory did not.
    fn tell(
        &mut self,
        machine: &Machine,
        outcome: &Outcome,
        recording: Option<&Recording>,
        second: Option<Result<Option<u64>, Departure>>,
    ) {
        let reporter = self.options.reporter;
        self.facts.hypercalls = outcome.checks.last().map_or(0, |check| check.hypercall);
        self.facts.run_ns = outcome.run_time.as_nanos() as u64;
        outcome.warnings.iter().for_each(|warning| reporter.note(warning));
        let is_end_of_recording = recording.is_some_and(|recording| {
            recording.ending == Recorded::CutShort && recording.checks.last() == outcome.checks.last()
        });
        if is_end_of_recording {
            say("error: the recording ends here, because its run was cut short");
            (self.facts.outcome, self.facts.exit_code) = ("timeout", EXIT_TIMEOUT);
        } else if let Some(lines) = self.unfollowed(outcome) {
            lines.iter().for_each(say);
            (self.facts.outcome, self.facts.exit_code) = ("cannot-follow", EXIT_CANNOT_FOLLOW);
        } else {
            self.announce(&outcome.ending);
        }
        outcome.activities.iter().for_each(|line| say(format_args!("  {line}")));
        if matches!(self.facts.outcome, "error" | "panic" | "cannot-follow") {
            // It explains a departure.
            if let Some(doubt) = outcome.lockstep.as_ref().and_then(Lockstep::doubt) {
                say(format_args!("irs-vmm: no recording of this run can replay{}", doubt::lines(&[doubt])));
            }
            return;
        }

        let is_cut =
            !is_end_of_recording && matches!(outcome.ending, Ending::TimedOut | Ending::Interrupted(_));
        let cut = is_cut.then(|| {
            let help = match machine.accel {
                Accel::Qemu => "a run that --record has saved replays up to the same instruction",
                Accel::Kvm => "a run that --record has saved replays up to its last check",
            };
            Doubt::new("cut-short", "the host ended the run, at a moment of its own", help)
        });
        let differs = second.and_then(Result::err).map(|departure| {
            (self.facts.outcome, self.facts.exit_code) = ("differs", EXIT_CANNOT_FOLLOW);
            let text = format!("a second run, on a disturbed host, left the first {}", when(departure));
            Doubt::new("differs", text, "unless another doubt explains it, this is a fault of irs-vmm")
        });
        // A difference is an error, and is told however quiet we are to be.
        let reporter = Reporter { quiet: reporter.quiet && differs.is_none(), ..reporter };
        let agreed = match second {
            None | Some(Err(_)) => String::new(),
            Some(Ok(None)) => AGREED.into(),
            Some(Ok(Some(0))) => format!("{AGREED}, as did its memory"),
            Some(Ok(Some(pages))) => format!("{AGREED}, but for {} of memory", counted(pages, "page")),
        };
        // Where programs see the host's processor, what they have read of it lies about in memory.
        let memory = matches!(second, Some(Ok(Some(1..)))) && machine.condition().is_none();
        let memory = memory.then(|| {
            let text = "a second run ended with other contents in its memory";
            Doubt::new(
                "memory",
                text,
                "unless the program uses rdrand without asking cpuid, this is a fault of irs-vmm",
            )
        });
        self.assurance = Assurance::new(
            true,
            outcome.doubts().into_iter().chain(cut).chain(differs).chain(memory).collect(),
        );
        let backend = if machine.accel == Accel::Kvm { "processor" } else { "QEMU" };
        let condition = machine.condition().map(|condition| format!(", if {condition}")).unwrap_or_default();
        let promise = match (self.assurance.repeats(), recording) {
            (false, _) => "may not repeat".into(),
            (true, Some(_)) => format!("replays the recorded run{condition}"),
            (true, None) => {
                let plan = match &*self.options.wish {
                    Wish { replay: Some(_), .. } => "trace",
                    Wish { order: Some(_), .. } => "trace and seed",
                    _ => "seed",
                };
                format!(
                    "repeats with this {plan}, given the same files, input, kernel and {backend}{condition}"
                )
            }
        };
        let length = match &outcome.lockstep {
            None => counted(outcome.instructions(), "instruction"),
            Some(lockstep) => format!(
                "{} virtual ns on {} of {}",
                grouped(outcome.instructions()),
                lockstep.used_vcpus,
                counted(machine.cpus.into(), "vCPU")
            ),
        };
        if !self.differences.is_empty() {
            reporter
                .note(format_args!("warning: the replay agrees, although {}", self.differences.join("; ")));
        }
        reporter.note(format_args!(
            "machine, seed {}, {}, {length}: {promise}{agreed}{}",
            outcome.seed,
            counted(outcome.tasks.all.len() as u64, "task"),
            doubt::lines(self.assurance.doubts())
        ));
    }

    /// Why the run has not followed a trace of marked events, if it has not.
    fn unfollowed(&self, outcome: &Outcome) -> Option<Vec<String>> {
        let (Lockstep { has_marks, waits, .. }, order) =
            (outcome.lockstep.as_ref()?, self.options.wish.order.as_ref());
        let name = order.map_or("its trace", TraceFile::name);
        match outcome.ending {
            Ending::Verdict(Verdict::Deadlock) if !waits.is_empty() => {
                let lines =
                    waits.iter().map(|(wait, clock)| format!("{wait}, and that has completed {clock}"));
                let lines = abridge(lines, waits.len(), DIFFERENCES_SHOWN)
                    .into_iter()
                    .map(|line| format!("  {line}"));
                Some([format!("error: the run cannot follow {name}")].into_iter().chain(lines).collect())
            }
            Ending::Exited(status) if status.success() && order.is_some() && !has_marks => {
                Some(vec![format!("error: the program made no marked event, so it has not followed {name}")])
            }
            _ => None,
        }
    }

    fn announce(&mut self, ending: &Stop) {
        (self.facts.outcome, self.facts.exit_code) = match ending {
            Ending::Verdict(Verdict::Departed(departure)) => return self.tell_departure(Some(*departure)),
            Ending::Verdict(Verdict::Deadlock) => {
                say(format_args!(
                    "error: deadlock: no task has run in {DEADLOCK_HOURS} hours of the guest's time, and none waits for a \
                     sleep, an alarm or a timeout that we can see"
                ));
                ("deadlock", EXIT_DEADLOCK)
            }
            ending => announce(ending, self.options.reporter),
        };
    }

    fn tell_departure(&mut self, departure: Option<Departure>) {
        let name = self.options.wish.replay.as_ref().map_or("the first run".into(), |file| file.name.clone());
        say(Failure::from(Departed { name, departure, differences: std::mem::take(&mut self.differences) }));
        (self.facts.outcome, self.facts.exit_code) = ("cannot-follow", EXIT_CANNOT_FOLLOW);
    }
}
