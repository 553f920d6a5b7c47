//! What one execution did, and whether that is a failure.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;

use irs_abi::heap::Fault;
use irs_abi::schedule::Ending;
use irs_abi::search::REPORT_HEAD;
use irs_sched::Kind;
use irs_sched::search::{Log, StaleRead, Status, Step, data_races, stale_reads, weak_link};
use irs_trace::{Event, StaleLoad};

use super::stacks::Rerun;

/// What marks the line in which C, C++, Rust or GoogleTest says where a check failed, and where that part of it begins.
const COMPLAINTS: [(&str, bool); 4] = [
    (" panicked at ", true),
    (": Assertion `", false),
    (": Failure", false),
    ("terminate called after throwing", true),
];

#[derive(Clone)]
pub struct Execution {
    pub ending: Ending,
    /// The exit status or the signal.
    number: u8,
    /// What the runtime aborted it for.
    pub(crate) fault: Option<Fault>,
    /// Whether it had more steps than the log holds.
    pub is_cut_short: bool,
    /// The end of its standard output and error.
    pub output: Vec<u8>,
    pub log: Log,
    pub(super) is_in_fibers: bool,
}

/// How an execution failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Symptom {
    Ended(Ending, u8),
    Race(Sites),
}

/// The two places in the code that race, the lower first.
pub type Sites = [u64; 2];

pub struct Race {
    pub steps: [Step; 2],
    pub address: u64,
    pub(super) weak_link: WeakSteps,
    pub(super) rerun: Arc<Option<Rerun>>,
}

/// The store that would have to release and the load that would have to acquire, for two steps to be ordered.
pub(super) type WeakSteps = [Option<Step>; 2];

impl Execution {
    pub fn read(report: &[u64]) -> Option<Self> {
        let (&[ending, number, is_cut_short, bytes], rest) = report.split_first_chunk::<REPORT_HEAD>()?;
        let (output, log) = rest.split_at_checked(bytes.div_ceil(8) as usize)?;
        Some(Self {
            ending: Ending::from_code(ending)?,
            number: number as u8,
            fault: Fault::from_code((number >> 32) as u32),
            is_cut_short: is_cut_short != 0,
            output: output.iter().flat_map(|word| word.to_le_bytes()).take(bytes as usize).collect(),
            log: Log::read(log)?,
            is_in_fibers: false,
        })
    }

    pub(super) fn made_in_fibers(self, is_in_fibers: bool) -> Self {
        Self { is_in_fibers, ..self }
    }

    /// Hashes of all that it did, and of what it printed.
    pub(super) fn digest(&self) -> [u64; 2] {
        let hash = |bytes: &[u8]| BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes);
        [hash(format!("{:?}", (self.ending as u8, self.number, &self.log)).as_bytes()), hash(&self.output)]
    }

    pub fn symptom(&self) -> Option<Symptom> {
        ((self.ending, self.number) != (Ending::Exit, 0)).then_some(Symptom::Ended(self.ending, self.number))
    }

    /// The symptom in words. An abort of ours is told by its cause.
    pub(crate) fn name_of(&self, symptom: Symptom) -> String {
        self.fault.map_or_else(|| symptom.to_string(), |fault| fault.name().into())
    }

    pub fn shows(&self, symptom: Symptom) -> bool {
        match symptom {
            Symptom::Race(sites) => self.races().contains_key(&sites),
            Symptom::Ended(..) => self.symptom() == Some(symptom),
        }
    }

    /// The panic or assertion that it failed by. Of a panic this is the place alone, since its thread and values may vary.
    pub(super) fn complaint(&self) -> Option<String> {
        let text = String::from_utf8_lossy(self.symptom().map_or(&[], |_| &self.output));
        text.lines().find_map(|line| {
            let found = |&(mark, begins): &(&str, bool)| {
                line.find(mark).map(|at| line[if begins { at } else { 0 }..].into())
            };
            COMPLAINTS.iter().find_map(found)
        })
    }

    pub fn failing_step(&self, symptom: Symptom) -> Option<&Step> {
        let log = &self.log;
        match symptom {
            Symptom::Race(sites) => log.steps.iter().rfind(|step| sites.contains(&step.site)),
            _ if log.steps.last().is_some_and(|step| step.kind == Kind::End) => log.steps.last(),
            _ => log.unfinished().last().or(log.steps.last()),
        }
    }

    /// What each thread was left waiting to do.
    pub fn waits(&self) -> impl Iterator<Item = &Step> {
        let blocked = self.log.unfinished().filter(|step| step.status == Status::Blocked);
        blocked.map(|step| (step.thread, step)).collect::<BTreeMap<_, _>>().into_values()
    }

    /// The places in the code that tell this failure from others with the same symptom.
    pub fn failing_sites(&self, symptom: Symptom) -> BTreeSet<u64> {
        match symptom {
            Symptom::Ended(Ending::Deadlock, _) => self.waits().map(|step| step.site).collect(),
            // One thread runs at a time, so the last step is that of the thread that ended the program.
            Symptom::Ended(Ending::Signal, _) => {
                self.log.steps.last().map(|step| step.site).into_iter().collect()
            }
            _ => BTreeSet::new(),
        }
    }

    pub fn races(&self) -> BTreeMap<Sites, Race> {
        let (mut races, mut rerun) = (BTreeMap::new(), None);
        data_races(&self.log.steps, |early, late, touch| {
            let address = touch.place.address().unwrap_or(0);
            let sites = [early.site.min(late.site), early.site.max(late.site)];
            races.entry(sites).or_insert_with(|| Race {
                steps: [early.clone(), late.clone()],
                address,
                weak_link: self.weak_link(early, late),
                rerun: rerun.get_or_insert_with(|| Arc::new(Rerun::of(self))).clone(),
            });
        });
        races
    }

    pub(super) fn weak_link(&self, early: &Step, late: &Step) -> WeakSteps {
        let steps = &self.log.steps;
        let index = |step: &Step| steps.iter().position(|it| it.stamp() == step.stamp());
        let link = index(early).zip(index(late)).and_then(|(early, late)| weak_link(steps, early, late));
        link.map_or([None; 2], |link| [link.weak_store, link.weak_load]).map(|at| Some(steps[at?].clone()))
    }

    /// As a trace names them.
    pub(crate) fn stale_loads(&self) -> Vec<StaleLoad> {
        let steps = &self.log.steps;
        let event = |at: usize| steps[at].event.map(|it| Event { thread: it.thread, number: it.count });
        let named =
            |stale: StaleRead| Some(StaleLoad { load: event(stale.load)?, missed: event(stale.missed)? });
        stale_reads(steps).into_iter().filter_map(named).collect()
    }

    /// The threads that a trace of this execution can name.
    pub fn roles(&self) -> BTreeSet<u32> {
        let steps = || self.log.steps.iter().chain(self.log.unfinished());
        let named = steps().filter_map(|step| step.event).map(|event| event.thread);
        // Unless the program is marked, a thread that has yet to begin has its own number.
        let is_marked = self.log.steps.iter().any(|step| step.event.is_none());
        named.chain(steps().filter(|_| !is_marked).map(|step| step.thread)).collect()
    }
}

impl fmt::Display for Symptom {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Ended(Ending::Exit, status) => write!(out, "exit status {status}"),
            Self::Ended(Ending::Signal, signal) => write!(out, "{}", ExitStatus::from_raw(signal.into())),
            Self::Ended(Ending::Deadlock, _) => out.write_str("deadlock"),
            Self::Ended(Ending::Livelock, _) => out.write_str("livelock"),
            Self::Ended(Ending::Hung, _) => out.write_str("no end within --run-timeout"),
            Self::Ended(Ending::CannotFollow, _) => out.write_str("it cannot follow the trace"),
            Self::Race(_) => out.write_str("data race"),
        }
    }
}
