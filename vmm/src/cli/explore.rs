//! `irs-vmm explore [OPTIONS] -- PROGRAM`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use irs_abi::schedule::Ending;
use irs_sched::plan;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Voice, guest, say};
use crate::error::Failure;
use crate::explore::{self, Describer, Error, Method, Pool, Relaxer, Search, Settings, Shard, Stop};
use crate::monitor::{Monitor, Schedule};
use crate::region::Region;
use crate::toolchain::program::{self, Kind};
use crate::trace_file::{TraceFile, abridge, printable};
use crate::{memory_file, session, text_output};

const EXIT_FOUND: u8 = 1;
const EXIT_SIGNAL_BASE: u8 = 128;
const USUAL_RUNS: u64 = 10_000;
const LINES_SHOWN: usize = 12;
const PROGRESS_PERIOD: Duration = Duration::from_millis(100);
/// A pipe that stays silent for this long is taken to hold no input.
const INPUT_PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

#[derive(clap::Args)]
#[group(skip)]
#[command(mut_arg("timeout", |arg| arg.help("End the search after this long; 0 means never")))]
#[command(mut_arg("out", |arg| arg.hide(true)))]
pub struct Options {
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", last = true, required = true)]
    command: Vec<OsString>,
    /// How schedules are chosen
    #[arg(long, value_name = "NAME", default_value = "combined")]
    strategy: Method,
    /// Write the failing trace to FILE [default: a fresh name]
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Go on past failures, by dpor, and write ever looser safe traces to DIR
    #[arg(long, value_name = "DIR", conflicts_with_all = ["trace", "shard"])]
    relax: Option<PathBuf>,
    /// Try only schedules that this trace admits, by pct and random
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// End the search after N executions [default: 10000, or no limit for dpor]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// An execution that takes longer than this has failed
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    run_timeout: u32,
    /// How many machines run executions side by side
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=256))]
    jobs: u32,
    /// Take share I of N of the seeded schedules; dpor goes with share 1
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Seeds the search and the program's randomness
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Count a data race as a failure
    #[arg(long)]
    fail_on_race: bool,
    /// Write a line to FILE for each run, the same for runs of one class
    #[arg(long, value_name = "FILE")]
    classes: Option<PathBuf>,
    #[command(flatten)]
    voice: Voice,
    #[command(flatten)]
    guest: guest::Options,
}

pub fn run(options: Options) -> Result<u8, Failure> {
    let mut settings = options.settings()?;
    let relaxer = options.relax.as_deref().map(Relaxer::new).transpose()?;
    let (pool, program) = options.start_machines(&mut settings)?;
    let mut search = Search::new(&pool, settings);
    (search.relaxer, search.classes) = (relaxer, options.classes.as_ref().map(|_| Vec::new()));
    let stop = run_with_progress(&mut search, options.voice).err();
    let mut interruption = match stop {
        Some(Stop::Failed(failure)) => return Err(failure),
        Some(Stop::Interrupted(signal)) => Some(signal),
        _ => None,
    };
    if let Some(describer) = pool.symbols().map(Describer) {
        let is_unmodified = program::classify(&program).is_ok_and(|kind| matches!(kind, Kind::Unmodified));
        options.tell(&search, &describer, is_unmodified)?;
        interruption = options.save_failure(&search, &describer, &program)?.or(interruption);
    }
    interruption.inspect(|_| say("irs-vmm: interrupted"));
    let found = if search.failures > 0 { EXIT_FOUND } else { 0 };
    Ok(interruption.map_or(found, |signal| EXIT_SIGNAL_BASE + signal as u8))
}

impl Options {
    fn settings(&self) -> Result<Settings, Failure> {
        let method = match (self.strategy, &self.relax) {
            (Method::Pct | Method::Random, Some(_)) => Err(Error::Usage("--relax needs the strategy dpor")),
            (Method::Dpor, _) if self.trace.is_some() || self.shard.is_some() => {
                Err(Error::Usage("--trace and --shard are for the seeded strategies, and not for dpor"))
            }
            _ if self.guest.out.is_some() => {
                Err(Error::Usage("a search keeps no files; use --out when you replay"))
            }
            (_, Some(_)) => Ok(Method::Dpor),
            (method, None) => Ok(method),
        }?;
        let trace = self.trace.as_deref().map(|path| TraceFile::load(path, None)).transpose()?;
        Ok(Settings {
            method,
            seed: self.seed,
            shard: self.shard.unwrap_or(Shard { number: 1, of: 1 }),
            runs: self.runs.unwrap_or(if method == Method::Dpor { u64::MAX } else { USUAL_RUNS }),
            timeout: None,
            fail_on_race: self.fail_on_race,
            plan: match trace {
                Some(file) if file.trace().recording().is_some() => {
                    return Err(Error::Usage(
                        "a recording admits one schedule alone, so there is nothing to search",
                    )
                    .into());
                }
                trace => trace.map(|file| plan::compile(file.trace())).unwrap_or_default(),
            },
        })
    }

    /// Also gives the program's path, and moves `--timeout` from the machines to the search.
    fn start_machines(&self, settings: &mut Settings) -> Result<(Pool, PathBuf), Failure> {
        let input = read_input(self.voice).map_err(session::Error::Host)?;
        let (mut pool, mut program) = (Pool::default(), PathBuf::new());
        for job in 0..self.jobs {
            let voice = Voice { quiet: self.voice.quiet || job > 0, ..self.voice };
            let mut session = self.guest.session(self.command.clone(), None, voice)?;
            program.clone_from(&session.job.program);
            if program::classify(&program).is_ok_and(|kind| matches!(kind, Kind::Static | Kind::Go)) {
                return Err(Error::Usage(
                    "we cannot schedule the threads of a statically linked or Go program",
                )
                .into());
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
            )?;
            let limit = Duration::from_secs(self.run_timeout.into());
            region.schedule().settings.search_limit.store(limit.as_nanos() as u64, Relaxed);
            pool.add(session, region);
        }
        Ok((pool, program))
    }

    fn tell(&self, search: &Search, describer: &Describer, is_unmodified: bool) -> Result<(), Failure> {
        describer.races(search.races.values()).iter().for_each(|race| say(format_args!("irs-vmm: {race}")));
        let seconds = search.pool.elapsed().as_secs_f64();
        self.voice.note(format_args!(
            "searched for {seconds:.2} s, at {:.0} runs a second",
            search.runs as f64 / seconds
        ));
        say(format_args!("irs-vmm: {}", explore::verdict(search, describer, is_unmodified).join("\n  ")));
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
        Ok(())
    }

    /// Shrinks, saves and explains the first failure. Gives the signal that cut this short, if one did.
    fn save_failure(
        &self,
        search: &Search,
        describer: &Describer,
        program: &Path,
    ) -> Result<Option<i32>, Failure> {
        let Some(found) = &search.first_failure else { return Ok(None) };
        // With the stream closed there is nobody to tell.
        let _ = io::stdout().write_all(&found.execution.output).and_then(|()| io::stdout().flush());
        let list = |lines: Vec<String>| {
            let total = lines.len();
            abridge(lines.into_iter(), total, LINES_SHOWN)
                .iter()
                .for_each(|line| say(format_args!("  {line}")));
        };
        if found.execution.ending == Ending::Deadlock {
            list(describer.waits(&found.execution));
        }
        let shrunk = explore::shrink(search.pool, &found.execution, found.symptom, self.seed);
        let trace = describer.annotate(&shrunk.orderings, &found.execution, found.symptom)?;
        let path = self.record.clone().map_or_else(|| fresh_name(program), Ok)?;
        text_output::write(&path, |out| trace.write_vc(out))?;

        let (kept, of, name) = (shrunk.orderings.len(), shrunk.of, path.display());
        match shrunk.confirmed {
            Some(runs) => {
                say(format_args!(
                    "irs-vmm: {name} keeps {kept} of {of} orderings, and failed in {runs} of {runs} varied schedules"
                ));
                list(shrunk.orderings.iter().map(|ordering| Describer::ordering(&trace, ordering)).collect());
            }
            None => say(format_args!(
                "irs-vmm: {name} has all {of} orderings of that run; it is not confirmed to fail every time"
            )),
        }
        let rest = self.replay_words(&path);
        say(format_args!("replay: irs-vmm {rest}\ndebug:  irs-vmm --gdb 1234 {rest}"));
        say(format_args!(
            "show:   irs-vmm trace show {} -o {}",
            quoted(path.as_ref()),
            quoted(path.with_extension("html").as_ref())
        ));
        match shrunk.stop {
            Some(Stop::Failed(failure)) => Err(failure),
            Some(Stop::Interrupted(signal)) => Ok(Some(signal)),
            _ => Ok(None),
        }
    }

    fn replay_words(&self, trace: &Path) -> String {
        let seed = (self.seed != 0).then(|| ["--seed".into(), self.seed.to_string().into()]);
        let schedule = seed.into_iter().flatten().chain(["--trace".into(), trace.into(), "--".into()]);
        let words = self.guest.words().into_iter().chain(schedule).chain(self.command.iter().cloned());
        words.map(|word: OsString| quoted(&word)).collect::<Vec<_>>().join(" ")
    }
}

fn run_with_progress(search: &mut Search, voice: Voice) -> Result<(), Stop> {
    let is_watched = io::stderr().is_terminal() && !voice.quiet;
    let show = |line: &str| _ = is_watched.then(|| write!(io::stderr(), "\r\x1b[K{line}"));
    let mut shown = Instant::now();
    let result = search.run(|search| {
        if shown.elapsed() >= PROGRESS_PERIOD {
            shown = Instant::now();
            let classes =
                search.dpor.as_ref().map(|dpor| format!(", {} classes", dpor.classes)).unwrap_or_default();
            show(&format!("{} runs{classes}, {} failed", search.runs, search.failures));
        }
    });
    show("");
    result
}

/// Every execution gets the same input, so it must all be read first.
fn read_input(voice: Voice) -> io::Result<Vec<u8>> {
    let (mut stdin, mut input) = (io::stdin(), Vec::new());
    if stdin.is_terminal() {
        return Ok(input);
    }
    match poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&INPUT_PATIENCE))? {
        0 => voice.note("nothing has come on standard input, so the program gets none"),
        _ => _ = stdin.read_to_end(&mut input)?,
    }
    Ok(input)
}

/// Creates the file, so that another search cannot take the same name.
fn fresh_name(program: &Path) -> Result<PathBuf, Error> {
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

/// As a shell would want it.
fn quoted(word: &OsStr) -> String {
    let word = printable(&word.to_string_lossy());
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./=:,+@".contains(c));
    if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
