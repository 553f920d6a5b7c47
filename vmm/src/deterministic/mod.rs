//! The deterministic machine: a whole guest that is a function of its job and its [`Plan`].
//!
//! The back end makes the guest's instructions repeat. This module decides, from outside, which task runs them.
//! `docs/machine.md` has the argument.

mod affinity;
pub mod aim;
mod backend;
mod bisect;
mod events;
mod executor;
pub mod gdb;
pub mod given;
mod idle;
pub mod input;
mod lockstep;
pub mod places;
pub mod plan;
pub mod point;
mod progress;
mod run;
mod scheduler;
pub mod search;
pub mod shrink;
pub mod tasks;
mod ticks;
pub mod tracer;
mod wait;

use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use irs_sched::Rng;
use irs_trace::Trace;
use irs_trace::machine::{self as format, Check, Given, Preemption, Recording};

pub use self::backend::Accel;
use self::backend::Snapshot;
pub use self::events::fuzz_records;
use self::executor::Executor;
pub use self::idle::DEADLOCK_HOURS;
use self::input::Input;
pub use self::lockstep::Lockstep;
use self::places::Places;
pub use self::plan::Plan;
use self::point::Point;
pub use self::progress::Departure;
use self::progress::Progress;
pub use self::run::Run;
use self::tasks::Tasks;
use crate::doubt::Doubt;
use crate::error::{Diagnose, Failure};
use crate::job::Job;
use crate::machine::repeating::{Exit, Watch};
use crate::machine::{Spec, Stopped};
use crate::region::Region;
use crate::session::exchange::{Exchange, Sink};
use crate::session::upload::Upload;
use crate::session::{self, Console, Ending, OutDir, interrupt};
use crate::share;
use crate::trace_file::printable;

/// The guest's clock starts at the beginning of 2030, so that no file of today comes from the future. Files keep
/// their own times, by which `make` and Python judge what is out of date.
const START_NS: u64 = 1_893_456_000 * 1_000_000_000;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("the guest's kernel refused to {0}")]
    Refused(&'static str),
}

impl Diagnose for Error {}

pub enum Verdict {
    /// No task can ever run again.
    Deadlock,
    Departed(Departure),
}

/// Why a run does not go on.
pub type Stop = Ending<Verdict>;

impl<E: Into<Failure>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// A job, and a guest that waits for it.
pub struct Machine {
    pub job: Job,
    /// How many the program is told of.
    pub cpus: u32,
    pub spec: Spec,
    pub accel: Accel,
    /// To be enforced at the program's marked events, in lockstep.
    pub trace: Option<Trace>,
    /// Times of modification to use in place of the copied files' own.
    pub times: given::Times,
    snapshot: Snapshot,
    console: Mutex<Console>,
    boot_limit: Duration,
}

/// What differs between runs of one job.
pub struct Setup<'a> {
    pub plan: Plan,
    pub input: input::Source<'a>,
    pub sink: Sink,
    pub out: OutDir,
    /// Of the host's time, from the start of the program.
    pub timeout: Option<Duration>,
    /// The run must agree with this one.
    pub recording: Option<&'a Recording>,
    /// Whether to make the host misbehave.
    pub is_disturbed: bool,
    /// See [`Lockstep::memory`].
    pub hashes_memory: bool,
}

impl<'a> Setup<'a> {
    /// A run that has no effect on the host.
    pub fn quiet(plan: Plan, input: input::Source<'a>) -> Self {
        let (sink, out) = (Sink::Memory(Vec::new()), OutDir::default());
        Self {
            plan,
            input,
            sink,
            out,
            timeout: None,
            recording: None,
            is_disturbed: false,
            hashes_memory: false,
        }
    }

    pub fn replay(recording: &'a Recording) -> Self {
        let plan = Plan { seed: recording.seed, preemptions: Some(recording.preemptions.clone()) };
        Self { recording: Some(recording), ..Self::quiet(plan, input::Source::Pieces(&recording.input)) }
    }
}

/// All that is known of a run that is over.
pub struct Outcome {
    pub ending: Stop,
    pub seed: u64,
    pub preemptions: Vec<Preemption>,
    pub tasks: Tasks,
    pub input: Vec<Vec<u8>>,
    pub checks: Vec<Check>,
    /// How many time slices ended while their task could have run on, and others were there.
    pub slices: u64,
    /// If it went to memory.
    pub output: Vec<u8>,
    pub has_lost_reader: bool,
    pub share: share::Server,
    pub run_time: Duration,
    pub warnings: Vec<String>,
    /// What each task was doing, if the run did not come to the program's end.
    pub activities: Vec<String>,
    pub lockstep: Option<Lockstep>,
}

impl Machine {
    /// Boots the guest, unless the cache has it booted.
    pub fn new(
        job: Job,
        accel: Accel,
        spec: Spec,
        mut console: Console,
        boot_limit: Duration,
    ) -> Result<Self, Stop> {
        let interrupts = interrupt::watch().map_err(session::Error::Host)?.as_fd();
        let until = Instant::now().checked_add(boot_limit);
        let watch = &mut Watch { until, interrupts, console: &mut |bytes| console.write(bytes) };
        match Snapshot::obtain(accel, &spec, watch)? {
            Ok(snapshot) => {
                let (cpus, console, times) = (spec.vcpus, Mutex::new(console), given::Times::default());
                Ok(Self { job, cpus, spec, accel, trace: None, times, snapshot, console, boot_limit })
            }
            Err(exit) => Err(unexpected(exit, false, boot_limit, &mut console)),
        }
    }

    /// The run lives no longer than the calling thread. No other may be using `region`.
    pub fn start<'a>(&'a self, region: &'a Region, setup: Setup<'a>) -> Result<Run<'a>, Stop> {
        let Setup { plan, input, sink, out, timeout, recording, is_disturbed, hashes_memory } = setup;
        region.clear().map_err(session::Error::Host)?;
        let mut random = Rng::new(plan.seed);
        let entropy = std::array::from_fn(|_| random.next_u64() as u8);
        // With two pipes the run does not depend on where our own streams lead. The agent keeps their order.
        let upload = Upload::new(&self.job, self.cpus, out.wants_files(), false)
            .map_err(session::Error::Host)?
            .repeatable(START_NS, entropy, Box::new(|path, own| not_in_future(self.times.of(path, own))));
        let exchange = Exchange::new(region, upload, self.share_server(), sink, out);
        let guest = self.snapshot.start(region, plan.seed, is_disturbed)?;
        if let Some((mut turns, trace)) = guest.lockstep().zip(self.trace.as_ref()) {
            turns.enforce(trace);
        }
        let executor =
            Executor::new(self, guest, region.mailbox(), exchange, Progress::new(recording), timeout)?;
        let mut run = Run::new(executor, plan, Input::new(input), self.cpus);
        run.hashes_memory = hashes_memory;
        Ok(run)
    }

    pub fn run(&self, setup: Setup) -> Result<Outcome, Stop> {
        let region = Region::new().map_err(session::Error::Host)?;
        let mut run = self.start(&region, setup)?;
        let ending = run.run_to_end();
        Ok(run.finish(ending))
    }

    /// Where the task is that `point` of a recorded run is about.
    pub fn place_of(&self, recording: &Recording, point: Point) -> Result<Option<String>, Stop> {
        let region = Region::new().map_err(session::Error::Host)?;
        let run = &mut self.start(&region, Setup::replay(recording))?;
        let (tracer, task) = run.reach(point)?;
        Places::of(run, &tracer)?.place(run, &tracer, run.tasks[task].thread)
    }

    /// What a promise that a run repeats rests on, beside its job and its machine.
    pub fn condition(&self) -> Option<&'static str> {
        self.snapshot
            .shows_host()
            .then_some("nothing depends on rdtsc, rdrand or cpuid, which software KVM cannot trap")
    }

    fn share_server(&self) -> share::Server {
        share::Server::new(self.job.files.view().clone()).with_times(not_in_future)
    }
}

fn not_in_future(modified_ns: u64) -> u64 {
    modified_ns.min(START_NS - 1_000_000_000)
}

/// The ending of a run whose guest was awaited in vain.
fn unexpected(exit: Exit, has_started: bool, boot_limit: Duration, console: &mut Console) -> Stop {
    match (exit, interrupt::pending()) {
        (_, Some(signal)) => Ending::Interrupted(signal),
        (Exit::Stopped(Stopped::Fault(failure)), _) => Ending::Failed(failure),
        (Exit::Stopped(Stopped::Reset), _) => Ending::Panicked(
            session::Error::Reset { booted: has_started, console: console.last_lines() }.into(),
        ),
        (Exit::Hypercall(_) | Exit::Attention { .. }, _) => session::Error::Garbled.into(),
        (Exit::Nothing, _) if has_started => Ending::TimedOut,
        (Exit::Nothing, _) => {
            session::Error::BootHung { limit: boot_limit, console: console.last_lines() }.into()
        }
    }
}

/// `None` if the run did not come to an end that a recording can have.
pub fn recorded_ending(ending: &Stop) -> Option<format::Ending> {
    match ending {
        Ending::Exited(status) => Some(match status.signal() {
            Some(signal) => format::Ending::Signal(signal as u8),
            None => format::Ending::Exit(status.code().unwrap_or_default() as u8),
        }),
        Ending::Verdict(Verdict::Deadlock) => Some(format::Ending::Deadlock),
        Ending::TimedOut | Ending::Interrupted(_) => Some(format::Ending::CutShort),
        _ => None,
    }
}

/// A preemption of a recording, in words.
pub fn tell_preemption(recording: &Recording, index: usize) -> String {
    let Preemption { task, calls, hold_ns, place, .. } = &recording.preemptions[index];
    let who =
        recording.tasks.iter().find(|known| known.name == *task).map_or(format!("task {task}"), |task| {
            format!("thread {} of process {} ({})", task.thread, task.process, task.command)
        });
    let what = match hold_ns {
        0 => "is preempted".into(),
        _ => format!("is held back for {:?}", Duration::from_nanos(*hold_ns)),
    };
    let place =
        if place.is_empty() { format!("after its system call {calls}") } else { format!("at {place}") };
    printable(&format!("{who} {what} {place}"))
}

impl Outcome {
    /// What has come from the host at a moment of its own.
    pub fn doubts(&self) -> Vec<Doubt> {
        let reader = self.has_lost_reader.then(|| {
            let text = "the reader of the program's output went away, at a moment of its own";
            Doubt::new("output", text, "send the output to a file")
        });
        let share = self.share.warning().map(|_| {
            Doubt::new(
                "share",
                "a shared file changed during the run",
                "leave shared files alone while it runs",
            )
        });
        let forced = self.lockstep.as_ref().and_then(Lockstep::doubt);
        reader.into_iter().chain(share).chain(forced).collect()
    }

    pub fn instructions(&self) -> u64 {
        self.checks.last().map_or(0, |check| check.instructions)
    }

    pub fn recording(&self, machine: &Machine) -> Result<Option<Recording>, Failure> {
        let Some(ending) = recorded_ending(&self.ending) else { return Ok(None) };
        let mut given: Vec<Given> = given::of(machine)?;
        given.extend(given::shared(&self.share)?);
        Ok(Some(Recording {
            seed: self.seed,
            cpus: machine.cpus,
            given,
            input: self.input.clone(),
            preemptions: self.preemptions.clone(),
            tasks: self.tasks.recorded(),
            spans: self.tasks.spans.iter().copied().collect(),
            checks: self.checks.clone(),
            ending,
        }))
    }
}
