//! Shrinks, saves and explains each failure that a search has found.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use irs_abi::schedule::Ending;
use irs_sched::Stamp;
use irs_sched::search::History;
use irs_trace::{Constraint, Event, Heap, StaleLoad, Trace};

use super::progress::Progress;
use super::replay::{Replay, replay};
use super::{Machines, Options};
use crate::cli::{say, schedule};
use crate::doubt::{self, Doubt, USE_MACHINE};
use crate::error::Failure;
use crate::explore::{
    self, Describer, Effort, Error, Execution, Found, Search, Shrunk, Stacks, Stop, Symptom,
};
use crate::monitor::counted;
use crate::report::FailureReport;
use crate::shell::quoted;
use crate::text_output;
use crate::trace_file::abridge;

const USUAL_SHRINK_SECONDS: u32 = 120;

const LINES_SHOWN: usize = 12;

#[derive(Default)]
pub struct Saved {
    pub failures: Vec<FailureReport>,
    /// The signal that cut the shrinking short. Every failure still has a trace.
    pub interruption: Option<i32>,
    /// For the traces that did not fail when they were replayed.
    pub doubts: Vec<Doubt>,
}

pub(super) fn save(
    options: &Options,
    search: &Search,
    describer: &Describer,
    machines: &Machines,
) -> Result<Saved, Failure> {
    let mut saved = Saved::default();
    for (number, found) in (1..).zip(&search.found) {
        if search.settings.keeps_going {
            let Found { run, count, .. } = found;
            let symptom = found.execution.name_of(found.symptom);
            let others =
                if *count > 1 { format!(", and {} more in the same way", count - 1) } else { String::new() };
            say(format_args!("irs-vmm: run {run} failed{others}: {symptom}"));
        }
        show_ending(search, found, describer);
        let (mut shrunk, loads) = shrink(options, search, found);
        let ends = shrunk.orderings.iter().flat_map(|it| [it.awaited(), it.waiter()]);
        let ends = loads.iter().flat_map(|it| [it.load, it.missed]).chain(ends);
        let stacks = Stacks::of_failure(search.pool, &found.execution, ends.map(stamp_of));
        let (execution, symptom) = stacks.locate_all(&found.execution, found.symptom, &describer.0);
        let (trace, other_result) =
            replayed_trace(options, machines, describer, (&execution, symptom), &mut shrunk, loads)?;
        let path = match &options.record {
            Some(path) => numbered(path, number),
            None => fresh_name(&machines.program)?,
        };
        text_output::write(&path, |out| trace.write_vc(out))?;

        let (kept, of, name) = (shrunk.orderings.len(), shrunk.of, path.display());
        let loads = &trace.supplement().stale_loads;
        let (mut orderings, mend) = describer.stale_loads(loads, &execution);
        orderings.extend(shrunk.orderings.iter().map(|it| Describer::ordering(&trace, it)));
        let stale = if loads.is_empty() {
            String::new()
        } else {
            format!(" and {}", counted(loads.len() as u64, "stale load"))
        };
        match shrunk.confirmed {
            Some(runs) => {
                say(format_args!(
                    "irs-vmm: {name} keeps {kept} of {of} orderings{stale}, and failed in {runs} of {runs} varied schedules"
                ));
                let below = |it: &Constraint| {
                    [it.awaited(), it.waiter()].map(|end| stacks.line(stamp_of(end), &describer.0)).concat()
                };
                let below = std::iter::repeat_n(String::new(), orderings.len() - kept)
                    .chain(shrunk.orderings.iter().map(below));
                list(
                    &orderings
                        .iter()
                        .zip(below)
                        .map(|(line, below)| line.clone() + &below)
                        .collect::<Vec<_>>(),
                );
            }
            None => say(format_args!(
                "irs-vmm: {name} has all {of} orderings{stale} of that run; it is not confirmed to fail every time"
            )),
        }
        if !loads.is_empty() {
            say(format_args!(
                "irs-vmm: the failure needs weak memory\nhelp: {mend}\n\
                 help: if assembly or code that was not rebuilt orders them, use --model sc"
            ));
        }
        list(&describer.timing(&execution, &shrunk.orderings));
        if let Some(result) = other_result {
            let text = format!("{name} did not fail in that way when it was replayed, but gave: {result}");
            let doubt = Doubt::new("replay", text, USE_MACHINE);
            say(format_args!(
                "irs-vmm: the failure may not repeat{}",
                doubt::lines(std::slice::from_ref(&doubt))
            ));
            saved.doubts.push(doubt);
        }
        let seed = (options.seed != 0).then(|| ["--seed".into(), options.seed.to_string().into()]);
        let words = options.guest.words().into_iter().chain(seed.into_iter().flatten());
        show_commands(words.collect(), &options.command, &path);
        saved.failures.push(FailureReport {
            run: found.run,
            count: found.count,
            symptom: found.execution.name_of(found.symptom),
            trace: name.to_string(),
            confirmed: shrunk.confirmed.is_some(),
            orderings,
        });
        match shrunk.stop {
            Some(Stop::Failed(failure)) => return Err(failure),
            Some(Stop::Interrupted(signal)) => saved.interruption = Some(signal),
            _ => {}
        }
    }
    Ok(saved)
}

/// The trace to save: the shrunk one, or else the whole if only that fails in a plain run. Gives too what its replay did
/// instead of failing.
fn replayed_trace(
    options: &Options,
    machines: &Machines,
    describer: &Describer,
    (execution, symptom): (&Execution, Symptom),
    shrunk: &mut Shrunk,
    mut loads: Vec<StaleLoad>,
) -> Result<(Trace, Option<String>), Failure> {
    let identity = schedule::identify(&machines.program, &options.command);
    loop {
        let trace = describer.annotate(&shrunk.orderings, execution, symptom)?.with_format(machines.format);
        let trace = trace.with_stale_loads(std::mem::replace(&mut loads, execution.stale_loads()));
        let trace = trace.with_clock_phase(execution.clock_phase());
        let trace = trace.with_heap(if execution.fault.is_some() { Heap::Checked } else { Heap::Held });
        let trace = trace.with_program(identity.command.clone(), identity.digest.clone());
        let trace = describer.with_background(trace, execution);
        if shrunk.stop.is_some() {
            return Ok((trace, None));
        }
        match replay(options, &machines.input, &trace, symptom)? {
            Replay::Fails(places) => return Ok((list(&places), (trace, None)).1),
            Replay::Interrupted(signal) => {
                (shrunk.confirmed, shrunk.stop) = (None, Some(Stop::Interrupted(signal)))
            }
            Replay::Differs(result)
                if shrunk.orderings.len() == shrunk.of && trace.supplement().stale_loads == loads =>
            {
                shrunk.confirmed = None;
                return Ok((trace, Some(result)));
            }
            Replay::Differs(_) => shrunk.confirmed = None,
        }
        shrunk.orderings = History::new(&execution.log.steps).orderings(execution.roles());
    }
}

fn shrink(options: &Options, search: &Search, found: &Found) -> (Shrunk, Vec<StaleLoad>) {
    let (mut line, mut runs) = (Progress::new(options.reporter), 0);
    let progress = &mut |left| {
        runs += 1;
        line.show(|| format!("shrinking: {left} orderings left after {runs} runs"));
    };
    let effort = Effort {
        limit: Duration::from_secs(options.shrink_timeout.unwrap_or(USUAL_SHRINK_SECONDS).into()),
        progress,
    };
    explore::shrink_with_loads(search.pool, &found.execution, found.symptom, options.seed, effort)
}

fn stamp_of(event: Event) -> Stamp {
    Stamp { thread: event.thread, count: event.number }
}

fn show_ending(search: &Search, found: &Found, describer: &Describer) {
    // With the stream closed there is nobody to tell.
    let _ = io::stdout().write_all(&found.execution.output).and_then(|()| io::stdout().flush());
    if found.execution.ending == Ending::Deadlock {
        let stacks = Stacks::of_failure(search.pool, &found.execution, std::iter::empty());
        let (execution, _) = stacks.locate_all(&found.execution, found.symptom, &describer.0);
        let below = execution
            .waits()
            .map(|step| step.event.map(|it| stacks.line(it, &describer.0)).unwrap_or_default());
        list(
            &describer
                .waits(&execution)
                .into_iter()
                .zip(below)
                .map(|(line, below)| line + &below)
                .collect::<Vec<_>>(),
        );
    }
}

fn list(lines: &[String]) {
    abridge(lines.iter().cloned(), lines.len(), LINES_SHOWN)
        .iter()
        .for_each(|line| say(format_args!("  {line}")));
}

pub fn show_commands(options: Vec<OsString>, command: &[OsString], trace: &Path) {
    let schedule = ["--trace".into(), trace.into(), "--".into()];
    let words = options.into_iter().chain(schedule).chain(command.iter().cloned());
    let rest = words.map(|word: OsString| quoted(word)).collect::<Vec<_>>().join(" ");
    say(format_args!("replay: irs-vmm {rest}\ndebug:  irs-vmm --gdb 1234 {rest}"));
    say(format_args!(
        "show:   irs-vmm trace show {} -o {}",
        quoted(trace),
        quoted(trace.with_extension("html"))
    ));
}

/// `bug.vc`, then `bug-2.vc` and so on. Standard output takes them all.
pub fn numbered(path: &Path, number: u32) -> PathBuf {
    if number == 1 || path == Path::new("-") {
        return path.into();
    }
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{number}"));
    if let Some(extension) = path.extension() {
        name.extend([".".as_ref(), extension]);
    }
    path.with_file_name(name)
}

/// Creates the file, so that another search cannot take the same name.
pub fn fresh_name(program: &Path) -> Result<PathBuf, Error> {
    let stem = program.file_name().unwrap_or_default().to_string_lossy();
    for number in 1_u64.. {
        let path = PathBuf::from(format!("{stem}-failure-{number}.vc"));
        match File::create_new(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(source) => return Err(Error::Write { path, source }),
            Ok(_) => return Ok(path),
        }
    }
    unreachable!("no folder holds that many files")
}
