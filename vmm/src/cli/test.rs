//! `irs-vmm test [OPTIONS] [PATH]`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::{self, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, fs};

use super::explore::Engine;
use super::guest::{self, Accel};
use super::report::{Files, conclude};
use super::{Reporter, say};
use crate::error::Failure;
use crate::explore::{self, Shard};
use crate::session::interrupt;
use crate::slurm::Array;
use crate::suite::budget::{self, Observer};
use crate::suite::results::{Results, Verdict};
use crate::suite::search::{Search, Settings};
use crate::suite::{Error, Test, cannot_use, project, series};
use crate::trace_file::printable;

const USUAL_BUDGET: Duration = Duration::from_secs(300);
const USUAL_RUNS: u64 = 10_000;
const PROGRESS_WIDTH: usize = 70;

#[derive(clap::Args)]
#[group(skip)]
#[command(mut_arg("timeout", |arg| {
    arg.help("The budget for the whole suite, after its build; 0 means none [default: 300, or none with --runs]")
}))]
#[command(mut_arg("out", |arg| arg.hide(true)), mut_arg("gdb_kernel", |arg| arg.hide(true)))]
pub struct Options {
    /// A Cargo, CMake, Go or pytest project, or a GoogleTest program
    #[arg(default_value = ".")]
    path: PathBuf,
    /// Search only the tests whose name holds TEXT
    #[arg(long, value_name = "TEXT")]
    filter: Option<String>,
    /// End each test's search after N executions [default: 10000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// How long one execution may take
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..1 << 30))]
    run_timeout: u32,
    /// How many tests are searched side by side; with --on slurm, how many shards there are
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=256))]
    jobs: u32,
    /// Take share I of N of the tests; `irs-vmm report merge` joins the reports
    #[arg(long, value_name = "I/N", conflicts_with = "on")]
    shard: Option<Shard>,
    /// Where the search runs
    #[arg(long, value_name = "ENGINE")]
    on: Option<Engine>,
    /// Seeds the searches and the tests' randomness
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The memory model of tests that were built with our drivers
    #[arg(long, value_name = "NAME", default_value = "c11")]
    model: explore::Model,
    /// Sampled runs may have a timeout strike early, as if the other threads had stalled for this long
    #[arg(long, value_name = "MS", default_value_t = 10)]
    max_stall: u32,
    /// Keep the failures' traces here, and try those that are here first
    #[arg(long, value_name = "DIR", default_value = "irs-failures")]
    failures: PathBuf,
    /// The tests, which whoever submitted this shard has built and listed
    #[arg(long, value_name = "FILE", hide = true)]
    listed: Option<PathBuf>,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    reporter: Reporter,
    #[command(flatten)]
    guest: guest::Options,
}

pub fn run(options: Options) -> Result<u8, Failure> {
    if options.guest.out.is_some() || options.guest.gdb_kernel.is_some() {
        return Err(explore::Error::Usage("--out and --gdb-kernel are for the replay of a failure").into());
    }
    let array = (options.on == Some(Engine::Slurm)).then(|| Array::new(options.jobs.into())).transpose()?;
    let irs_vmm = env::current_exe().map_err(cannot_use("irs-vmm's own program"))?;
    let tests = options.tests(&irs_vmm)?;
    fs::create_dir_all(&options.failures).map_err(cannot_use(&options.failures))?;
    let settings = options.settings(irs_vmm, array.as_ref())?;
    let results = match &array {
        Some(array) => options.submit(array, &settings, &tests),
        None => options.search(&settings, &tests),
    };
    // It stays only if it holds something. Other shards may be about to use it.
    let _ = options.shard.is_none().then(|| fs::remove_dir(&options.failures));
    let results = results?;
    let missing = if array.is_some() { results.missing_shards() } else { Vec::new() };
    conclude(&results, &missing, &options.files)
}

impl Options {
    fn tests(&self, irs_vmm: &path::Path) -> Result<Vec<Test>, Failure> {
        if let Some(path) = &self.listed {
            let listed = fs::read(path).and_then(|text| Ok(serde_json::from_slice(&text)?));
            return Ok(listed.map_err(cannot_use(path))?);
        }
        let mut tests = project::tests(&self.path, irs_vmm)?;
        tests.retain(|test| self.filter.as_ref().is_none_or(|text| test.name.contains(text)));
        if tests.iter().all(|test| test.is_ignored) {
            return Err(Error::NoTests(self.filter.clone()).into());
        }
        Ok(tests)
    }

    fn settings(&self, irs_vmm: PathBuf, array: Option<&Array>) -> Result<Settings, Failure> {
        let here = env::current_dir().map_err(cannot_use("."))?;
        let failures = here.join(&self.failures);
        let is_apart = !fs::canonicalize(&failures).is_ok_and(|folder| here.starts_with(folder));
        // A recording must hold whether or not our own files are there yet.
        let ours = self
            .files
            .paths()
            .cloned()
            .chain(is_apart.then(|| failures.clone()))
            .chain(array.map(|it| it.folder().into()));
        // To name `c11` would rule out the machine.
        let model = if self.model == explore::Model::Sc { " --model sc" } else { "" };
        Ok(Settings {
            guest: self.guest.elsewhere(&here, ours).words(),
            has_machine: matches!(self.guest.accel, Accel::Auto | Accel::Qemu),
            seed: self.seed,
            sampling: format!("--max-stall {}{model}", self.max_stall),
            runs: self.runs.unwrap_or(USUAL_RUNS),
            run_timeout: Duration::from_secs(self.run_timeout.into()),
            irs_vmm,
            failures,
            here,
        })
    }

    fn budget(&self) -> Option<Duration> {
        self.guest.timeout.or(self.runs.is_none().then_some(USUAL_BUDGET)).filter(|budget| !budget.is_zero())
    }

    fn search(&self, settings: &Settings, tests: &[Test]) -> Result<Results, Failure> {
        let Shard { number, of } = self.shard.unwrap_or(Shard { number: 1, of: 1 });
        let (ignored, wanted): (Vec<_>, Vec<_>) = tests.iter().partition(|test| test.is_ignored);
        let ours = (0..).zip(wanted).filter(|(index, _)| index % of == number - 1);
        let ours: Vec<_> = ours.map(|(_, test)| test).collect();
        let members = ours.iter().zip(series::families(&ours));
        let mut searches: Vec<_> =
            members.map(|(test, family)| Search::new(settings, test, family)).collect();

        interrupt::watch().map_err(cannot_use("signals"))?;
        let deadline = self.budget().and_then(|budget| Instant::now().checked_add(budget));
        let lines = Lines {
            is_quiet: self.reporter.quiet,
            is_watched: io::stderr().is_terminal(),
            deadline,
            lock: Mutex::new(()),
        };
        budget::spend(&mut searches, self.jobs as usize, deadline, &lines);
        Ok(Results {
            shards: [number].into(),
            shard_count: of,
            tests: searches.into_iter().map(|search| search.verdict).collect(),
            ignored: ignored.into_iter().filter(|_| number == 1).map(|test| test.name.clone()).collect(),
            suite: name_of(tests),
        })
    }

    fn submit(&self, array: &Array, settings: &Settings, tests: &[Test]) -> Result<Results, Failure> {
        let listed = array.provide("tests", &serde_json::to_vec(tests).unwrap_or_default())?;
        let (Settings { runs, seed, sampling, .. }, budget) =
            (settings, self.budget().unwrap_or_default().as_secs_f64());
        let limits = format!(
            "test {sampling} --runs {runs} --seed {seed} --timeout {budget} --run-timeout {}",
            self.run_timeout
        );
        let paths = ["--listed".into(), listed.into(), "--failures".into(), settings.failures.clone().into()];
        let words =
            [settings.irs_vmm.clone().into()].into_iter().chain(limits.split(' ').map(OsString::from));
        let words: Vec<_> = words.chain(paths).chain(settings.guest.iter().cloned()).collect();

        let read = |text: &[u8]| serde_json::from_slice::<Results>(text).ok();
        let parts = array.run([&words, &[]], &[], read, |line| self.reporter.note(line))?;
        let none = Results { suite: name_of(tests), shard_count: self.jobs.into(), ..Results::default() };
        let results =
            Results::merge([none].into_iter().chain(parts.into_iter().map(|(_, part)| part)).collect())?;
        results.tests.iter().filter(|_| !self.reporter.quiet).for_each(say);
        Ok(results)
    }
}

/// A digest of the tests' names.
fn name_of(tests: &[Test]) -> String {
    let names: Vec<_> = tests.iter().map(|test| &*test.name).collect();
    blake3::hash(names.join("\0").as_bytes()).to_hex()[..16].into()
}

/// A line for each test, and on a terminal one more that says what is going on.
struct Lines {
    is_quiet: bool,
    is_watched: bool,
    deadline: Option<Instant>,
    lock: Mutex<()>,
}

impl Lines {
    fn show(&self, text: &str) {
        let _held = self.lock.lock();
        // With the stream closed there is nobody to tell.
        let _ = write!(io::stderr(), "{}{text}", if self.is_watched { "\r\x1b[K" } else { "" });
    }
}

impl Observer for Lines {
    fn working_on(&self, name: &str, open: usize) {
        if self.is_watched && !self.is_quiet {
            let left = self
                .deadline
                .map(|end| format!(", {} s left", end.saturating_duration_since(Instant::now()).as_secs()));
            let line = format!("{open} more in this round{}: {}", left.unwrap_or_default(), printable(name));
            self.show(&line.chars().take(PROGRESS_WIDTH).collect::<String>());
        }
    }

    fn settled(&self, verdict: &Verdict) {
        if !self.is_quiet {
            self.show(&format!("{verdict}\n"));
        }
    }
}
