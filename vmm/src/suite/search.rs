//! The search of one test, a step at a time, and the failures that are kept of it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use super::Test;
use super::child::{self, Finished, Found, Report};
use super::results::{Explanation, Outcome, Verdict};
use super::series::{Answer, Family, Finding, Guest, Request};
use crate::deterministic::point::in_order;
use crate::deterministic::search::ONE_TASK;
use crate::deterministic::tell_preemption;
use crate::shell::quoted;
use crate::trace_file::AnyFile;

/// A test that fails at once is run under so many other schedules, to see whether any passes.
const PROBES: u64 = 8;
/// For a kept failure that orders threads. Most traces leave some freedom.
const RUNS_NEAR: u64 = 32;
/// A step of threads goes through the same schedules as the last and then on, so it must be much longer.
const GROWTH: u64 = 8;
/// Up to here, tests share a guest. Beyond, its start is a small part of the cost.
const SECOND_STEP: u64 = 32;
/// A run is taken to hang only when it has had this many times as long as the first.
const PATIENCE: u32 = 4;
const NAME_BYTES: usize = 100;

/// What is the same for all tests. Every path is absolute.
pub struct Settings {
    pub irs_vmm: PathBuf,
    /// The options of the guest and the seed, as words.
    pub guest: Vec<OsString>,
    pub seed: u64,
    /// The options of the sampled runs, with spaces between their words.
    pub sampling: String,
    pub has_machine: bool,
    pub runs: u64,
    pub run_timeout: Duration,
    pub failures: PathBuf,
    pub here: PathBuf,
}

pub struct Search<'a> {
    settings: &'a Settings,
    test: &'a Test,
    /// Until it needs a guest of its own.
    family: Option<Arc<Family>>,
    is_on_machine: bool,
    /// The runs on the machine so far. They are samples, so each step there takes new ones and adds to these.
    samples: u64,
    /// A failure in a shared guest that its own guest has not shown.
    unconfirmed: Option<String>,
    trace: PathBuf,
    pub verdict: Verdict,
    /// Whether more time could change the verdict.
    pub is_open: bool,
    /// How long the last step took, whether or not its time ran out.
    last_step: Duration,
    first_step: Duration,
    /// How long its first run took, without a guest's start if that is known.
    pub first_run: Duration,
}

impl<'a> Search<'a> {
    pub fn new(settings: &'a Settings, test: &'a Test, family: Arc<Family>) -> Self {
        let plain = test.name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' });
        let digest = blake3::hash(test.name.as_bytes()).to_hex();
        let trace = settings.failures.join(format!(
            "{}-{}.vc",
            String::from_iter(plain.take(NAME_BYTES)),
            &digest[..8]
        ));
        let source = test.source.as_ref().map(|path| path.strip_prefix(&settings.here).unwrap_or(path));
        let verdict = Verdict {
            name: test.name.clone(),
            source: source.map(|path| path.display().to_string()),
            note: Some("--timeout came before its first run".into()),
            ..Verdict::default()
        };
        let is_on_machine = test.needs_machine && settings.has_machine;
        Self {
            settings,
            test,
            family: (!is_on_machine).then_some(family),
            is_on_machine,
            samples: 0,
            unconfirmed: None,
            trace,
            verdict,
            is_open: true,
            last_step: Duration::ZERO,
            first_step: Duration::ZERO,
            first_run: Duration::MAX,
        }
    }

    pub fn is_kept(&self) -> bool {
        self.trace.exists()
    }

    pub fn has_begun(&self) -> bool {
        !self.last_step.is_zero()
    }

    /// Whose guest its next step would use.
    pub fn family(&self) -> Option<&Arc<Family>> {
        self.family.as_ref().filter(|_| self.next_runs() <= SECOND_STEP)
    }

    /// The least time in which another step would get further than the last.
    pub fn least_time(&self) -> Duration {
        match self.verdict.executions {
            0 => self.last_step * PATIENCE,
            _ => 2 * if self.is_on_machine { self.first_step } else { self.last_step },
        }
    }

    fn next_runs(&self) -> u64 {
        let runs = self.verdict.executions.saturating_mul(GROWTH).max(SECOND_STEP);
        if self.verdict.executions > 0 {
            runs.min(self.settings.runs.saturating_sub(self.samples))
        } else {
            1
        }
    }

    /// A failure is shrunk and explained beyond `time`. `guest` is left over from the step before, of any test.
    pub fn step(&mut self, time: Option<Duration>, guest: &mut Option<Guest>) {
        let (start, is_first) = (Instant::now(), self.verdict.executions == 0);
        let stepped = if is_first { self.begin(time, guest) } else { self.go_on(time, guest) };
        if let Err(error) = stepped {
            self.close(
                Outcome::Error,
                format!("cannot run irs-vmm in {}: {error}", self.test.directory.display()),
            );
        }
        if is_first && self.verdict.executions > 0 {
            self.first_step = start.elapsed();
            self.first_run = self.first_run.min(self.first_step);
        }
        self.last_step = start.elapsed();
        self.verdict.run_ns += self.last_step.as_nanos() as u64;
    }

    /// A test that is too slow here has not failed, so its first run is ended by the search's limit and not its own.
    fn begin(&mut self, time: Option<Duration>, guest: &mut Option<Guest>) -> io::Result<()> {
        let limit = time.map_or(self.settings.run_timeout, |time| time.min(self.settings.run_timeout));
        self.verdict.note = None;
        if !self.has_begun() && self.is_kept() && self.try_kept(limit)? {
            return Ok(());
        }
        self.go_on(Some(limit), guest)?;
        if self.is_open && self.verdict.executions == 0 {
            let option =
                if limit == self.settings.run_timeout { "--run-timeout" } else { "its share of --timeout" };
            self.verdict.note = Some(format!("its first run did not end within {option}"));
            self.is_open = limit < self.settings.run_timeout;
        }
        Ok(())
    }

    fn go_on(&mut self, time: Option<Duration>, guest: &mut Option<Guest>) -> io::Result<()> {
        let (runs, start) = (self.next_runs(), Instant::now());
        let answer = self.ask(runs, time, guest)?;
        if let Some(Answer {
            finding: Finding::Verified | Finding::VerifiedSoFar | Finding::Passed,
            executions: 1,
            time,
        }) = answer
        {
            self.first_run = time;
        }
        match answer {
            Some(Answer { finding: Finding::Verified, .. }) => {
                (self.verdict.outcome, self.is_open) = (Outcome::Verified, false)
            }
            Some(Answer { finding: Finding::VerifiedSoFar, executions, .. }) => {
                (self.verdict.outcome, self.is_open) = (Outcome::Verified, executions < self.settings.runs)
            }
            Some(Answer { finding: Finding::Passed | Finding::OutOfTime, executions, .. }) => {
                let is_late = time.is_some_and(|time| start.elapsed() >= time);
                self.is_open = executions < self.settings.runs && (is_late || executions >= runs);
            }
            _ => {
                self.family = None;
                self.explore(runs, time)?;
            }
        }
        match answer {
            Some(Answer { finding: Finding::Failed, executions, .. }) if self.verdict.failure.is_none() => {
                self.unconfirmed = Some(format!("run {executions} failed, but not again in a fresh guest"))
            }
            Some(Answer { finding: Finding::Failed | Finding::Unclear, .. }) | None => {}
            Some(Answer { executions, .. }) => {
                self.verdict.executions = self.verdict.executions.max(executions)
            }
        }
        if let Some(doubt) = self.unconfirmed.as_ref().filter(|_| self.verdict.failure.is_none()) {
            self.verdict.doubts.retain(|other| other != doubt);
            self.verdict.doubts.insert(0, doubt.clone());
            if self.verdict.outcome == Outcome::Verified {
                self.verdict.outcome = Outcome::Incomplete;
            }
        }
        Ok(())
    }

    /// A step in the guest of the test's family. That guest stays only after a pass, since its doubts never clear.
    fn ask(
        &self,
        runs: u64,
        time: Option<Duration>,
        guest: &mut Option<Guest>,
    ) -> io::Result<Option<Answer>> {
        let earlier = guest.take();
        let Some(family) = self.family() else { return Ok(None) };
        let Settings { irs_vmm, seed, run_timeout, sampling, .. } = self.settings;
        let start = || {
            let limits = format!(
                "explore --series -q {sampling} --seed {seed} --run-timeout {}",
                run_timeout.as_secs() + 1
            );
            let words: Vec<_> =
                limits.split(' ').map(Into::into).chain(self.job_of(&family.command)).collect();
            Guest::start(irs_vmm, &self.test.directory, &words, family.number)
        };
        let mut own = earlier.filter(|guest| guest.family == family.number).map_or_else(start, Ok)?;
        let lone_threads = 1 + self.test.idle_threads;
        let answer =
            own.ask(&Request { arguments: family.arguments_of(self.test), runs, time, lone_threads });
        let has_passed = answer.as_ref().is_some_and(|it| {
            matches!(it.finding, Finding::Verified | Finding::VerifiedSoFar | Finding::Passed)
        });
        *guest = has_passed.then_some(own);
        Ok(answer)
    }

    fn explore(&mut self, runs: u64, time: Option<Duration>) -> io::Result<()> {
        let (start, seed) = (Instant::now(), self.settings.seed.wrapping_add(self.samples).to_string());
        let policy = self.is_on_machine.then_some(["--policy", "machine", "--seed", &seed]);
        let mut done = self.search(policy.into_iter().flatten().map(Into::into), runs, time)?;
        let is_late = time.is_some_and(|time| start.elapsed() >= time);
        let Some(mut report) = done.report.take() else {
            if !is_late {
                let complaint =
                    done.errors.find("error: ").map_or("", |at| &done.errors[at + "error: ".len()..]);
                self.close(
                    Outcome::Error,
                    if complaint.is_empty() { "its search died" } else { complaint.trim_end() },
                );
            }
            return Ok(());
        };
        let earlier = self.samples;
        self.is_on_machine = report.classes.is_none();
        self.samples += if self.is_on_machine { report.executions } else { 0 };
        let total = earlier + report.executions;
        self.verdict.executions = self.verdict.executions.max(total);
        self.verdict.doubts = report.doubts.drain(..).map(|doubt| doubt.text).collect();
        match report.failures.into_iter().next() {
            Some(found) => return self.fail(Found { run: earlier + found.run, ..found }, done),
            None if report.outcome == "verified" => self.verdict.outcome = Outcome::Verified,
            None if self.is_on_machine || !self.verdict.doubts.is_empty() => {
                self.verdict.outcome = Outcome::Incomplete
            }
            None => {}
        }
        // A search that ends by itself has no new schedule left, and nothing more to sample.
        let has_more =
            (is_late || report.executions >= runs) && report.assumptions.iter().all(|line| line != ONE_TASK);
        self.is_open = has_more && total < self.settings.runs;
        Ok(())
    }

    fn search(
        &self,
        more: impl Iterator<Item = OsString>,
        runs: u64,
        time: Option<Duration>,
    ) -> io::Result<Finished> {
        let sampling = &self.settings.sampling;
        let (seed, run_timeout) =
            (self.settings.seed, self.settings.run_timeout.max(self.first_step * PATIENCE));
        let seconds = time.map_or(0.0, |time| time.as_secs_f64().max(0.001));
        let limits = format!(
            "explore -q {sampling} --seed {seed} --runs {runs} --timeout {seconds} --run-timeout {}",
            run_timeout.as_secs() + 1
        );
        let words = limits
            .split(' ')
            .map(Into::into)
            .chain(more)
            .chain(["--record".into(), self.shortened(self.trace.clone().into())]);
        self.invoke(words.collect())
    }

    /// A plain run. `None` if it neither passed nor failed.
    fn run(&self, words: Vec<OsString>, limit: Duration) -> io::Result<(Option<bool>, Finished)> {
        let limit = ["--timeout".into(), limit.as_secs_f64().max(0.001).to_string().into()];
        let done = self.invoke(words.into_iter().chain(limit).collect())?;
        let has_ended = |report: &&Report| matches!(&*report.outcome, "exited" | "signal" | "deadlock");
        Ok((done.report.as_ref().filter(has_ended).map(|report| report.exit_code == 0), done))
    }

    fn invoke(&self, words: Vec<OsString>) -> io::Result<Finished> {
        child::run(&self.settings.irs_vmm, &self.test.directory, &words, &self.job())
    }

    /// The options that give a run this test's guest, and then its command.
    fn job(&self) -> Vec<OsString> {
        self.job_of(&self.test.command)
    }

    fn job_of(&self, command: &[String]) -> Vec<OsString> {
        let mut shares: Vec<&Path> =
            self.test.shares.iter().map(|path| &**path).chain([Path::new("/usr")]).collect();
        shares.sort();
        shares.dedup_by(|later, earlier| later.starts_with(earlier));
        let shares = shares.into_iter().flat_map(|path| ["--share".into(), path.into()]);
        let variables = self.test.environment.iter().flat_map(|variable| ["--env".into(), variable.into()]);
        let command = ["--".into()].into_iter().chain(command.iter().map(Into::into));
        let options = shares.chain(variables).chain(self.settings.guest.iter().cloned());
        options.map(|word| self.shortened(word)).chain(command).collect()
    }

    /// A path within the test's directory, as from there. Any other word stays.
    fn shortened(&self, word: OsString) -> OsString {
        match Path::new(&word).strip_prefix(&self.test.directory) {
            Ok(rest) if rest.as_os_str().is_empty() => ".".into(),
            Ok(rest) if !rest.as_os_str().as_encoded_bytes().starts_with(b"-") => rest.into(),
            _ => word,
        }
    }

    /// Whether the test still fails under the schedule that was kept, or under one near it.
    fn try_kept(&mut self, limit: Duration) -> io::Result<bool> {
        let (found, done) = match AnyFile::load(&self.trace, None) {
            Ok(AnyFile::Threads(_)) => self.try_orderings(limit)?,
            Ok(AnyFile::Machine(_)) => self.try_recording(limit)?,
            Err(_) => return Ok(false),
        };
        found.map_or(Ok(false), |found| self.fail(found, done).map(|()| true))
    }

    fn try_orderings(&mut self, limit: Duration) -> io::Result<(Option<Found>, Finished)> {
        // A program that has changed may be unable to follow the trace, and a search would call that a failure.
        let (passes, done) = self.run([self.seed(), self.following()].concat(), limit)?;
        if passes.is_none() {
            return Ok((None, done));
        }
        let mut done = self.search(self.following().into_iter(), RUNS_NEAR, Some(limit))?;
        let found = done.report.take().and_then(|report| report.failures.into_iter().next());
        Ok((found.filter(|found| !found.symptom.contains("follow")), done))
    }

    fn try_recording(&mut self, limit: Duration) -> io::Result<(Option<Found>, Finished)> {
        let (mut passes, mut done) = self.run([vec!["-q".into()], self.following()].concat(), limit)?;
        if done.report.as_ref().is_some_and(|report| report.outcome == "cannot-follow") {
            // Without its checks, a recording is a seed and preemptions that any program can be given.
            let folder = tempfile::tempdir()?;
            let [near, fresh] = ["near", "fresh"].map(|name| folder.path().join(name));
            let text = fs::read_to_string(&self.trace)?;
            fs::write(
                &near,
                String::from_iter(text.split_inclusive('\n').filter(|line| !line.starts_with("check "))),
            )?;
            let words = ["-q".into(), "--trace".into(), near.into(), "--record".into(), fresh.clone().into()];
            (passes, done) = self.run(words.into(), limit)?;
            if passes == Some(false) {
                crate::cache::atomic::write(&self.trace, &fs::read(fresh)?)?;
            }
        }
        let (Some(false), Ok(AnyFile::Machine(file))) = (passes, AnyFile::load(&self.trace, None)) else {
            return Ok((None, done));
        };
        let recording = &file.recording;
        let orderings: Vec<_> =
            in_order(&recording.preemptions).into_iter().map(|it| tell_preemption(recording, it)).collect();
        // A search gives the program's two streams as one, and then its own words.
        done.output += &std::mem::take(&mut done.errors);
        done.errors = String::from_iter(orderings.iter().map(|line| format!("  {line}\n")));
        done.errors.insert_str(0, "the kept failure fails again\n");
        Ok((Some(Found { run: 1, symptom: recording.ending.to_string(), orderings }), done))
    }

    fn following(&self) -> Vec<OsString> {
        vec!["--trace".into(), self.shortened(self.trace.clone().into())]
    }

    fn seed(&self) -> Vec<OsString> {
        let seed = self.settings.seed;
        if seed == 0 { Vec::new() } else { vec!["--seed".into(), seed.to_string().into()] }
    }

    fn fail(&mut self, Found { run, symptom, orderings }: Found, done: Finished) -> io::Result<()> {
        let is_machine = matches!(AnyFile::load(&self.trace, None), Ok(AnyFile::Machine(_)));
        let is_own =
            |line: &&str| !["replay: ", "debug: ", "show: "].iter().any(|start| line.starts_with(start));
        // Our own headline says this, and counts the runs of earlier steps too.
        let is_verdict =
            |line: &&str| line.contains("the first run failed") || line.starts_with("irs-vmm: run ");
        let lines = done.errors.lines().filter(is_own).filter(|line| !is_verdict(line));
        let mut details: Vec<String> =
            lines.map(|line| line.trim_start_matches("irs-vmm: ").into()).collect();

        let mut flaky = run > 1;
        self.verdict.executions = self.verdict.executions.max(run);
        for seed in (1..=PROBES).take_while(|_| run == 1) {
            let policy = is_machine.then_some(["--policy", "machine"].map(Into::into));
            let words = policy.into_iter().flatten().chain(["--seed".into(), seed.to_string().into()]);
            let (passes, probe) = self.run(words.collect(), self.settings.run_timeout)?;
            self.verdict.executions += u64::from(passes.is_some());
            flaky = passes == Some(true);
            if flaky || passes.is_none() || seed == PROBES {
                let advice = probe
                    .errors
                    .lines()
                    .skip_while(|line| !line.starts_with("irs-vmm: the program looked for"));
                details.extend(advice.take(2).map(|line| line.trim_start_matches("irs-vmm: ").into()));
                break;
            }
        }

        // A recording has its own seed.
        let words =
            [if is_machine { Vec::new() } else { self.seed() }, self.following(), self.job()].concat();
        let words = words.iter().map(quoted).collect::<Vec<_>>().join(" ");
        let command = |start: &str| match &self.test.directory {
            directory if *directory == self.settings.here => format!("{start} {words}"),
            directory => format!("(cd {} && {start} {words})", quoted(directory)),
        };
        let (replay, debug) = (command("irs-vmm"), command("irs-vmm --gdb 1234"));
        let trace = self.trace.strip_prefix(&self.settings.here).unwrap_or(&self.trace);
        let show = format!("irs-vmm trace show {} -o failure.html", quoted(trace));
        self.verdict.failure = Some(Explanation {
            flaky,
            symptom,
            output: done.output,
            orderings,
            details,
            replay,
            debug,
            show,
        });
        self.verdict.trace = Some(trace.display().to_string());
        (self.verdict.outcome, self.is_open) = (Outcome::Failed, false);
        Ok(())
    }

    fn close(&mut self, outcome: Outcome, note: impl Into<String>) {
        (self.verdict.outcome, self.verdict.note, self.is_open) = (outcome, Some(note.into()), false);
    }
}
