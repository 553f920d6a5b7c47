//! `irs-vmm explore --policy machine -- PROGRAM`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use irs_trace::machine::{Ending as Symptom, Recording};

use super::{Prepared, counted, prepare};
use crate::cli::explore::progress::Progress;
use crate::cli::explore::{EXIT_FOUND, failures};
use crate::cli::run::announce;
use crate::cli::{EXIT_FAILURE, Reporter, guest, say};
use crate::deterministic::aim::HOLD_BUDGET;
use crate::deterministic::point::{Point, in_order};
use crate::deterministic::search::{Found, ONE_TASK, Search, Settings, Tally};
use crate::deterministic::shrink::Shrinker;
use crate::deterministic::{Accel, Machine, Outcome, Setup, Stop, input, recorded_ending, tell_preemption};
use crate::doubt::{self, Doubt};
use crate::error::Failure;
use crate::explore::Effort;
use crate::report::{self, FailureReport, QualifiedReport, SearchReport};
use crate::session::Ending;
use crate::text_output;
use crate::trace_file::abridge;

pub const USUAL_RUNS: u64 = 1000;
const USUAL_SHRINK_SECONDS: u32 = 900;
/// Finding a preemption's line takes a replay.
const PREEMPTIONS_TOLD: usize = 12;

pub struct Options<'a> {
    pub command: &'a [OsString],
    pub guest: &'a guest::Options,
    /// Its deadline is set once the guest has booted.
    pub settings: Settings,
    pub input: &'a [u8],
    pub record: Option<&'a PathBuf>,
    pub shrink_timeout: Option<u32>,
    pub report: Option<&'a PathBuf>,
    pub reporter: Reporter,
}

/// What goes into the report.
#[derive(Default)]
struct Results {
    runs: u64,
    time: Duration,
    failures: Vec<FailureReport>,
    doubts: Vec<Doubt>,
    assumptions: Vec<String>,
}

pub fn run(options: &Options) -> Result<u8, Failure> {
    let own_files = options.record.into_iter().chain(options.report);
    let Prepared { accel, machine, timeout, .. } =
        prepare(options.guest, options.command, own_files, None, options.reporter)?;
    let mut results = Results::default();
    let (outcome, exit_code) =
        match machine.and_then(|machine| search(options, &machine, timeout, &mut results)) {
            Ok(()) if results.failures.is_empty() => ("incomplete", 0),
            Ok(()) => ("failed", EXIT_FOUND),
            Err(ending) => announce(&ending, options.reporter),
        };
    let Results { runs, time, failures, doubts, assumptions } = results;
    let facts = SearchReport {
        accel: accel.name(),
        vcpus: options.guest.vcpus,
        outcome,
        exit_code,
        run_ns: time.as_nanos() as u64,
        executions: runs,
        classes: None,
        complete: false,
        failures,
        races: Vec::new(),
    };
    if let Some(path) = options.report.filter(|_| exit_code != EXIT_FAILURE) {
        report::write(
            path,
            &QualifiedReport { report: &facts, doubts: &doubts, assumptions: &assumptions, model: "sc" },
        )?;
    }
    Ok(exit_code)
}

fn search(
    options: &Options,
    machine: &Machine,
    timeout: Option<Duration>,
    results: &mut Results,
) -> Result<(), Stop> {
    let (start, input) = (Instant::now(), input::cut(options.input));
    let settings =
        Settings { deadline: timeout.and_then(|timeout| start.checked_add(timeout)), ..options.settings };
    let search = Search { machine, input: &input, settings };
    let is_watched = io::stderr().is_terminal() && !options.reporter.quiet;
    let show = |line: &str| _ = is_watched.then(|| write!(io::stderr(), "\r\x1b[K{line}"));
    let mut tally = search.run(|tally| show(&format!("{} runs, {} failed", tally.runs, tally.failures)));
    show("");
    (results.runs, results.time) = (tally.runs, start.elapsed());
    if tally.runs == 0 {
        return Err(tally.stop.unwrap_or(super::Error::NoRun.into()));
    }

    let seconds = results.time.as_secs_f64();
    let speed = tally.runs as f64 / seconds;
    options
        .reporter
        .note(format_args!("searched the machine for {seconds:.2} s, at {speed:.1} runs a second"));
    results.assumptions = vec![
        "schedules are sampled, so no number of runs verifies the program".into(),
        "one instruction runs at a time, so no load or store is reordered".into(),
        format!("tasks are held back for up to {} ms in a run", HOLD_BUDGET / 1_000_000),
    ];
    results.assumptions.extend(
        (machine.accel == Accel::Kvm)
            .then(|| "a task is preempted only where it enters the kernel or has a hook".into()),
    );
    results.assumptions.extend(machine.condition().map(Into::into));
    results.assumptions.extend((tally.most_tasks <= 1).then(|| ONE_TASK.into()));
    results.doubts = std::mem::take(&mut tally.doubts);
    let assumed = results.assumptions.iter().filter(|_| tally.failures == 0);
    let assumed: String = assumed.map(|line| format!("\n  {line}")).collect();
    say(format_args!(
        "irs-vmm: {}{assumed}{}",
        verdict(&tally, settings.keeps_going),
        doubt::lines(&results.doubts)
    ));

    let mut stop = tally.stop;
    for (number, found) in (1..).zip(tally.found) {
        let path = match options.record {
            Some(path) => failures::numbered(path, number),
            None => failures::fresh_name(&machine.job.program)?,
        };
        results.failures.push(save(options, &search, found, &path, &mut stop)?);
    }
    stop.map_or(Ok(()), Err)
}

fn verdict(tally: &Tally, keeps_going: bool) -> String {
    let runs = counted(tally.runs, "run");
    match tally.found.first() {
        Some(_) if keeps_going => format!("{} of {runs} failed", tally.failures),
        Some(Found { run: 1, symptom, .. }) => {
            format!("the first run failed, so the schedule may not be the cause: {}", name_of(*symptom))
        }
        Some(Found { run, symptom, .. }) => format!("run {run} failed: {}", name_of(*symptom)),
        None if tally.has_nothing_to_schedule() => {
            format!(
                "none failed in {runs}, search incomplete: each had one task, so there was nothing to schedule"
            )
        }
        None => format!("none failed in {runs}, search incomplete"),
    }
}

fn name_of(symptom: Symptom) -> String {
    if symptom == Symptom::CutShort { "no end within --run-timeout".into() } else { symptom.to_string() }
}

/// Every failure gets a recording. Once there is a `stop`, no more runs are made for it.
fn save(
    options: &Options,
    search: &Search,
    found: Found,
    path: &Path,
    stop: &mut Option<Stop>,
) -> Result<FailureReport, Stop> {
    let Found { run, count, symptom, outcome } = found;
    if search.settings.keeps_going {
        let others =
            if count > 1 { format!(", and {} more in the same way", count - 1) } else { String::new() };
        say(format_args!("irs-vmm: run {run} failed{others}: {}", name_of(symptom)));
    }
    let before = in_order(&outcome.preemptions).len();
    let outcome = if stop.is_none() { shrink(options, search, symptom, outcome, stop) } else { outcome };
    // With the stream closed there is nobody to tell.
    let _ = io::stdout().write_all(&outcome.output).and_then(|()| io::stdout().flush());
    outcome.activities.iter().for_each(|line| say(format_args!("  {line}")));
    outcome.warnings.iter().for_each(|warning| options.reporter.note(warning));

    let mut recording = outcome.recording(search.machine)?.ok_or(super::Error::NoRun)?;
    let mut confirmed = false;
    if stop.is_none() {
        match confirm_and_explain(search.machine, &mut recording, &outcome) {
            Ok(agrees) => confirmed = agrees,
            Err(ending) => *stop = Some(ending),
        }
    }
    text_output::write(path, |out| write!(out, "{recording}"))?;

    let orderings: Vec<_> =
        in_order(&recording.preemptions).into_iter().map(|it| tell_preemption(&recording, it)).collect();
    let kept = match orderings.len() {
        0 => "needs no preemption, only the priorities".into(),
        kept => format!("keeps {kept} of {}, beside the priorities", counted(before as u64, "preemption")),
    };
    let slices = if outcome.slices > 0 {
        format!(" and {}", counted(outcome.slices, "time slice"))
    } else {
        String::new()
    };
    let proof = if confirmed { "and its replay agreed" } else { "but no replay has confirmed it" };
    say(format_args!("irs-vmm: {} {kept}{slices} of its seed, {proof}", path.display()));
    let numbered = (1..).zip(&orderings).map(|(number, line)| format!("{number}: {line}"));
    abridge(numbered, orderings.len(), PREEMPTIONS_TOLD)
        .iter()
        .for_each(|line| say(format_args!("  {line}")));
    failures::show_commands(options.guest.words(), options.command, path);
    Ok(FailureReport {
        run,
        count,
        symptom: name_of(symptom),
        trace: path.display().to_string(),
        confirmed,
        orderings,
    })
}

fn shrink(
    options: &Options,
    search: &Search,
    symptom: Symptom,
    outcome: Outcome,
    stop: &mut Option<Stop>,
) -> Outcome {
    let (mut line, mut runs) = (Progress::new(options.reporter), 0);
    let progress = &mut |left| {
        runs += 1;
        line.show(|| format!("shrinking: {left} preemptions left after {runs} runs"));
    };
    let limit = Duration::from_secs(options.shrink_timeout.unwrap_or(USUAL_SHRINK_SECONDS).into());
    let mut shrinker = Shrinker::new(search, symptom, outcome, Effort { limit, progress });
    *stop = shrinker.shrink().err();
    let Shrinker { best, is_out_of_time, .. } = shrinker;
    drop(line);
    if is_out_of_time {
        say("irs-vmm: shrinking ended at --shrink-timeout, so the failure may need fewer preemptions");
    }
    best
}

/// Returns whether a replay agrees, and if so fills in the places of the preemptions.
fn confirm_and_explain(
    machine: &Machine,
    recording: &mut Recording,
    outcome: &Outcome,
) -> Result<bool, Stop> {
    match machine.run(Setup::replay(recording))?.ending {
        ending @ (Ending::Interrupted(_) | Ending::Failed(_)) => return Err(ending),
        ending if recorded_ending(&ending) != recorded_ending(&outcome.ending) => return Ok(false),
        _ => {}
    }
    for index in in_order(&recording.preemptions).into_iter().take(PREEMPTIONS_TOLD) {
        recording.preemptions[index].place =
            machine.place_of(recording, Point::Preemption(index))?.unwrap_or_default();
    }
    Ok(true)
}
