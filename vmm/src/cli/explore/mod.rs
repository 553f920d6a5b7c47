//! `irs-vmm explore [OPTIONS] -- PROGRAM`.

pub mod failures;
mod level;
pub(super) mod progress;
mod replay;
mod series;
pub mod shards;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Seek};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use irs_abi::heap::Watch;
use irs_sched::plan;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use self::progress::Progress;
pub use self::shards::Engine;
use super::run::EXIT_SIGNAL_BASE;
use super::{Reporter, guest, say};
use crate::error::Failure;
use crate::explore::{
    self, Describer, Error, Method, Model, Pool, Relaxer, Search, Settings, Shard, Stop, Verdict,
};
use crate::monitor::{Monitor, Schedule, doubt_of_code};
use crate::region::Region;
use crate::report::{self, QualifiedReport, RaceReport, SearchReport};
use crate::toolchain::program::{self, Kind};
use crate::toolchain::sanitizer;
use crate::trace_file::TraceFile;
use crate::{doubt, memory_file, session, text_output};

pub const EXIT_FOUND: u8 = 1;
const USUAL_RUNS: u64 = 10_000;
/// A pipe that stays silent for this long is taken to hold no input.
const INPUT_PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

#[derive(clap::Args)]
#[group(skip)]
#[command(mut_arg("timeout", |arg| arg.help("End the search after this long; 0 means never")))]
#[command(mut_arg("out", |arg| arg.hide(true)), mut_arg("gdb_kernel", |arg| arg.hide(true)))]
#[command(args_override_self = true)]
pub struct Options {
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", last = true, required = true)]
    command: Vec<OsString>,
    /// machine searches the whole guest, and takes any program [default: for a static or Go program or a script]
    #[arg(long, value_name = "NAME", value_parser = ["machine"], hide_possible_values = true)]
    #[arg(conflicts_with_all = ["strategy", "relax", "trace", "fail_on_race", "classes"])]
    policy: Option<String>,
    /// How the schedules of one process's threads are chosen [default: combined]
    #[arg(long, value_name = "NAME")]
    strategy: Option<Method>,
    /// The memory model of the sampled runs [default: c11; sc for dpor and the machine]
    #[arg(long, value_name = "NAME")]
    model: Option<Model>,
    /// Sampled runs may have a timeout strike early, as if the other threads had stalled for this long
    #[arg(long, value_name = "MS", default_value_t = 10)]
    max_stall: u32,
    /// Write the failing trace to FILE [default: a fresh name]
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Go on past failures, and save a trace for each different one
    #[arg(long)]
    keep_going: bool,
    /// Go on past failures, by dpor, and write ever looser safe traces to DIR
    #[arg(long, value_name = "DIR", conflicts_with_all = ["trace", "shard"])]
    relax: Option<PathBuf>,
    /// Try only schedules that this trace admits, by pct and random
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Which trace, from 1, of a file that holds several
    #[arg(long, value_name = "N", requires = "trace")]
    trace_index: Option<usize>,
    /// End the search after N executions [default: 10000; no limit for dpor; 1000 on the machine]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// An execution that takes longer than this has failed
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    run_timeout: u32,
    /// Stop shrinking a failure after this long, and take as long again at most to confirm it [default: 120; 900 on the machine]
    #[arg(long, value_name = "SECONDS")]
    shrink_timeout: Option<u32>,
    /// How many machines run executions side by side
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=256))]
    jobs: u32,
    /// Take share I of N of the seeded schedules; dpor goes with share 1
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Where the search runs
    #[arg(long, value_name = "ENGINE")]
    on: Option<Engine>,
    /// Seeds the search and the program's randomness
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Count a data race as a failure
    #[arg(long)]
    fail_on_race: bool,
    /// Write a line to FILE for each run, the same for runs of one class
    #[arg(long, value_name = "FILE")]
    classes: Option<PathBuf>,
    /// Give each run a fork and kernel threads, even where fibers would serve
    #[arg(long)]
    no_fibers: bool,
    /// Write a digest of each run's steps and of its output to FILE
    #[arg(long, value_name = "FILE", hide = true)]
    transcript: Option<PathBuf>,
    /// Write what the search found to FILE, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Serve `irs-vmm test`
    #[arg(long, hide = true)]
    series: bool,
    #[command(flatten)]
    reporter: Reporter,
    #[command(flatten)]
    guest: guest::Options,
}

/// The machines of a search, and what they run.
struct Machines {
    pool: Pool,
    accel: &'static str,
    program: PathBuf,
    input: Vec<u8>,
    /// The trace format whose events the executions count.
    format: u64,
}

pub fn run(mut options: Options) -> Result<u8, Failure> {
    if options.series {
        return series::serve(&options);
    }
    let (mut settings, inherited) = options.settings()?;
    let input = read_input(options.reporter).map_err(session::Error::Host)?;
    if options.on == Some(Engine::Slurm) {
        return shards::submit(&options, &input);
    }
    shards::part_records(&mut options);
    if options.starts_on_machine() {
        return options.search_machine(&input);
    }
    let relaxer = options.relax.as_deref().map(Relaxer::new).transpose()?;
    let machines = options.start_machines(&mut settings, input, inherited)?;
    let Machines { ref pool, accel, ref program, .. } = machines;
    let mut search = options.search(&machines, settings);
    (search.relaxer, search.classes) = (relaxer, options.classes.as_ref().map(|_| Vec::new()));
    search.transcript = options.transcript.as_ref().map(|_| Vec::new());
    let may_turn = options.may_turn_to_machine();
    let interruption = match run_with_progress(&mut search, may_turn, options.reporter) {
        Err(Stop::Failed(failure)) => return Err(failure),
        Err(Stop::Interrupted(signal)) => Some(signal),
        _ => None,
    };
    if search.runs == 0 && interruption.is_none() {
        return Err(Error::Usage("no run came to its end within --timeout, so nothing was searched").into());
    }
    let time = pool.elapsed();
    let (mut races, mut saved) = Default::default();
    let describer = pool.symbols().map(Describer);
    let is_unmodified =
        program::classify(program).is_ok_and(|kind| matches!(kind, Kind::Unmodified | Kind::Script));
    let mut verdict = Verdict::of(&search, describer.as_ref(), is_unmodified);
    if may_turn && interruption.is_none() && search.is_out_of_its_depth() {
        let reasons: String = verdict.doubts.iter().map(|doubt| format!("\n  {}", doubt.text)).collect();
        options.reporter.note(format_args!(
            "a search of its threads cannot be complete, so it goes on under --policy machine{reasons}"
        ));
        if search.failures == 0 {
            drop(search);
            let Machines { pool, input, .. } = machines;
            drop(pool);
            return options.search_machine(&input);
        }
        // A failure on the machine replays, but this one must not be lost.
        match options.search_machine(&machines.input)? {
            0 => say("irs-vmm: a run had failed before that, in the search of its threads"),
            status => return Ok(status),
        }
    }
    if let Some(describer) = describer {
        races = tell_races(&search, &describer);
        options.tell(&search, &verdict)?;
        saved = failures::save(&options, &search, &describer, &machines)?;
        verdict.doubts.append(&mut saved.doubts);
    }
    let complete = explore::classes_if_complete(&search).is_some() && verdict.doubts.is_empty();
    let (outcome, exit_code) = match saved.interruption.or(interruption) {
        Some(signal) => {
            say("irs-vmm: interrupted");
            ("interrupted", EXIT_SIGNAL_BASE + signal as u8)
        }
        None if search.failures > 0 => ("failed", EXIT_FOUND),
        None => (if complete { "verified" } else { "incomplete" }, 0),
    };
    if let Some(path) = &options.report {
        let facts = SearchReport {
            accel,
            vcpus: options.guest.vcpus,
            outcome,
            exit_code,
            run_ns: time.as_nanos() as u64,
            executions: search.runs,
            classes: search.dpor.as_ref().map(|dpor| dpor.classes),
            complete,
            failures: saved.failures,
            races,
        };
        let Verdict { doubts, assumptions, .. } = &verdict;
        report::write(
            path,
            &QualifiedReport { report: &facts, doubts, assumptions, model: search.model().name() },
        )?;
    }
    Ok(exit_code)
}

/// What the executions take from `--trace`, beside its orderings.
struct Inherited {
    format: u64,
    clock_phase: u32,
}

impl Options {
    fn settings(&self) -> Result<(Settings, Inherited), Failure> {
        let method = match (self.strategy.unwrap_or(Method::Combined), &self.relax) {
            (Method::Pct | Method::Random, Some(_)) => Err(Error::Usage("--relax needs the strategy dpor")),
            (Method::Dpor, _) if self.trace.is_some() || self.shard.is_some() => {
                Err(Error::Usage("--trace and --shard are for the seeded strategies, and not for dpor"))
            }
            _ if self.guest.out.is_some() => {
                Err(Error::Usage("a search keeps no files; use --out when you replay"))
            }
            _ if self.guest.gdb_kernel.is_some() => {
                Err(Error::Usage("a search cannot be debugged; use --gdb-kernel when you replay"))
            }
            (_, Some(_)) => Ok(Method::Dpor),
            (method, None) => Ok(method),
        }?;
        let trace = self.trace.as_deref().map(|path| TraceFile::load(path, self.trace_index)).transpose()?;
        let format =
            trace.as_ref().map_or(irs_trace::FORMAT_VERSION, |file| file.trace().supplement().format);
        let clock_phase = trace.as_ref().map_or(0, |file| file.trace().supplement().clock_phase);
        if self.model == Some(Model::C11) && (method == Method::Dpor || self.policy.is_some() || format == 1)
        {
            let text = "--model c11 is for sampled schedules of threads, and not for dpor, the machine or a trace of format 1";
            return Err(Error::Usage(text).into());
        }
        let settings = Settings {
            method,
            seed: self.seed,
            shard: self.shard.unwrap_or(Shard { number: 1, of: 1 }),
            runs: self.runs.unwrap_or(if method == Method::Dpor { u64::MAX } else { USUAL_RUNS }),
            timeout: None,
            fail_on_race: self.fail_on_race,
            keeps_going: self.keep_going || self.relax.is_some(),
            plan: match trace {
                Some(file) if file.trace().recording().is_some() => {
                    return Err(Error::Usage(
                        "a recording admits one schedule alone, so there is nothing to search",
                    )
                    .into());
                }
                trace => trace.map(|file| plan::compile(file.trace())).unwrap_or_default(),
            },
        };
        Ok((settings, Inherited { format, clock_phase }))
    }

    fn search<'a>(&self, machines: &'a Machines, settings: Settings) -> Search<'a> {
        // A trace of format 1 has no place for a stale load.
        let is_sampled = settings.method != Method::Dpor && machines.format > 1;
        let model = self.model.unwrap_or(Model::C11);
        Search::new(&machines.pool, settings).with_model(if is_sampled { model } else { Model::Sc })
    }

    /// Moves `--timeout` from the machines to the search.
    fn start_machines(
        &self,
        settings: &mut Settings,
        input: Vec<u8>,
        Inherited { format, clock_phase }: Inherited,
    ) -> Result<Machines, Failure> {
        let (mut pool, mut accel, mut program) = (Pool::default(), "", PathBuf::new());
        for job in 0..self.jobs {
            let reporter = Reporter { quiet: self.reporter.quiet || job > 0, ..self.reporter };
            let mut session = self.guest.session(self.command.clone(), None, reporter)?;
            (accel, program) = (session.backend.name(), session.job.program.clone());
            if program::classify(&program).is_ok_and(|kind| matches!(kind, Kind::Static | Kind::Go)) {
                return Err(Error::Usage(
                    "a statically linked or Go program needs --policy machine, which the other options rule out",
                )
                .into());
            }
            sanitizer::check(&program, &session.job.environment, true)?;
            if format > 1 {
                sanitizer::keep_off_the_clock(&program, &mut session.job.environment);
            }
            settings.timeout = session.timeout.take();
            let own_input =
                memory_file::holding("irs-input", &input).and_then(|mut file| file.rewind().map(|()| file));
            session.streams.input = own_input.map_err(session::Error::Host)?.into();
            let region = Arc::new(Region::new().map_err(session::Error::Host)?);
            let vcpus = self.guest.vcpus;
            // It fills in the region, and an execution has no calls for it to answer.
            Monitor::new(
                region.clone(),
                Schedule { seed: self.seed, vcpus, cpus: vcpus, ..Schedule::default() },
                drop,
            )?
            .show_memory(self.guest.memory);
            region.oversight().is_sanitized.store(sanitizer::is_in(&program).into(), Relaxed);
            region.oversight().format.store(format as u32, Relaxed);
            region.oversight().clock_phase.store(clock_phase.into(), Relaxed);
            // A trace of format 1 could not ask for the same heap.
            let watch = if format > 1 { Watch::Check } else { Watch::Off };
            region.oversight().heap.watch.store(watch as u32, Relaxed);
            region.oversight().longest_stall.store(u64::from(self.max_stall) * 1_000_000, Relaxed);
            region.oversight().only_forks.store(self.no_fibers.into(), Relaxed);
            let limit = Duration::from_secs(self.run_timeout.into());
            region.schedule().settings.search_limit.store(limit.as_nanos() as u64, Relaxed);
            pool.add(session, region);
        }
        pool.doubt_of_code = doubt_of_code(&program);
        Ok(Machines { pool, accel, program, input, format })
    }

    fn tell(&self, search: &Search, verdict: &Verdict) -> Result<(), Failure> {
        let seconds = search.pool.elapsed().as_secs_f64();
        self.reporter.note(format_args!(
            "searched for {seconds:.2} s, at {:.0} runs a second; {} runs were in fibers",
            search.runs as f64 / seconds,
            search.in_fibers,
        ));
        let assumed: String = verdict.assumptions.iter().map(|line| format!("\n  {line}")).collect();
        say(format_args!("irs-vmm: {}{assumed}{}", verdict.headline, doubt::lines(&verdict.doubts)));
        match search.relaxer.as_ref().map(|relaxer| &relaxer.loosest) {
            Some(Some((path, _))) => {
                say(format_args!("irs-vmm: the loosest safe trace is {}", path.display()))
            }
            Some(None) => say("irs-vmm: no safe trace was found"),
            None => {}
        }
        if let Some((path, classes)) = self.classes.as_ref().zip(search.classes.as_ref()) {
            text_output::write(path, |out| {
                classes.iter().try_for_each(|class| writeln!(out, "{class:016x}"))
            })?;
        }
        if let Some((path, runs)) = self.transcript.as_ref().zip(search.transcript.as_ref()) {
            text_output::write(path, |out| {
                runs.iter().try_for_each(|[steps, output]| writeln!(out, "{steps:016x} {output:016x}"))
            })?;
        }
        Ok(())
    }
}

/// Gives those that are sure to be races.
fn tell_races(search: &Search, describer: &Describer) -> Vec<RaceReport> {
    let races = explore::races::tell(search.pool, describer, search.races.values());
    if let libraries @ [_, ..] = search.pool.unseen_libraries() {
        let note = explore::races::withheld(libraries, &races);
        note.inspect(|note| {
            say(format_args!("irs-vmm: {note}\nhelp: build that library with `irs-vmm cc` too"))
        });
        return Vec::new();
    }
    explore::races::list(&races).iter().for_each(say);
    races.into_iter().map(|told| told.report).collect()
}

fn run_with_progress(search: &mut Search, stops_at_doubt: bool, reporter: Reporter) -> Result<(), Stop> {
    let mut progress = Progress::new(reporter);
    search.run_while(|search| {
        progress.show(|| {
            let classes =
                search.dpor.as_ref().map(|dpor| format!(", {} classes", dpor.classes)).unwrap_or_default();
            format!("{} runs{classes}, {} failed", search.runs, search.failures)
        });
        !(stops_at_doubt && search.is_out_of_its_depth())
    })
}

/// Every execution gets the same input, so it must all be read first.
fn read_input(reporter: Reporter) -> io::Result<Vec<u8>> {
    let (mut stdin, mut input) = (io::stdin(), Vec::new());
    if stdin.is_terminal() {
        return Ok(input);
    }
    match poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&INPUT_PATIENCE))? {
        0 => reporter.note("nothing has come on standard input, so the program gets none"),
        _ => _ = stdin.read_to_end(&mut input)?,
    }
    Ok(input)
}
