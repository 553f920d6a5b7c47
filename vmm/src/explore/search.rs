//! Which execution comes next, and what has been learnt so far.
//!
//! Orders are placed ahead to keep the machines busy, but executions are taken in a fixed sequence. So the
//! result does not depend on how many machines there are.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use irs_sched::search::{Dpor, History, Move, Order, Step};

use super::execution::{Race, Sites};
use super::pool::Ticket;
use super::sampler::Sampler;
use super::{Execution, Pool, Relaxer, Shard, Stop, Symptom};

/// The combined search gives one run in four to DPOR at first, and after this many, three in four.
const EARLY_RUNS: u64 = 1_000;
/// Each keeps an execution and takes a shrinking. Further ways to fail are only counted.
const MOST_FOUND: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Method {
    /// All of the others by turns, until dpor has run out of schedules
    Combined,
    /// One execution of each class, by optimal partial-order reduction
    Dpor,
    /// Random thread priorities, which change a few times
    Pct,
    /// Random priorities for each event, or for each place in the code
    Random,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Model {
    /// An atomic load may see any store that C++20 allows
    C11,
    /// Sequential consistency: every load sees the latest store
    Sc,
}

impl Model {
    pub fn name(self) -> &'static str {
        if self == Self::C11 { "c11" } else { "sc" }
    }
}

pub struct Settings {
    pub method: Method,
    pub seed: u64,
    pub shard: Shard,
    pub runs: u64,
    pub timeout: Option<Duration>,
    pub fail_on_race: bool,
    pub keeps_going: bool,
    /// A compiled trace that every execution obeys, or nothing.
    pub plan: Vec<u8>,
}

/// One way to fail, with the first run that did so.
pub struct Found {
    pub run: u64,
    pub count: u64,
    /// With the symptom, these tell it from others.
    complaint: Option<String>,
    sites: BTreeSet<u64>,
    pub symptom: Symptom,
    pub execution: Execution,
}

pub struct Search<'a> {
    pub pool: &'a Pool,
    pub settings: Settings,
    pub dpor: Option<Dpor>,
    pub relaxer: Option<Relaxer>,
    pub runs: u64,
    pub failures: u64,
    pub found: Vec<Found>,
    pub races: BTreeMap<Sites, Race>,
    /// Where the program did something else under the same schedule, with what it did the first time.
    pub unrepeatable: Option<(usize, Option<Step>)>,
    pub was_cut_short: bool,
    /// The steps of the first execution.
    pub length: usize,
    /// A first execution with no more threads than this has no other schedule that matters, and ends the search.
    pub(crate) lone_threads: u32,
    pub(crate) is_lone: bool,
    /// The class of each execution, if anyone wants that.
    pub classes: Option<Vec<u64>>,
    /// Its [`Execution::digest`], likewise.
    pub(crate) transcript: Option<Vec<[u64; 2]>>,
    /// How many of the runs had fibers for threads.
    pub(crate) in_fibers: u64,
    planned: HashMap<Key, Ticket>,
    sampler: Sampler,
}

/// A prefix, in a form that is quick to hash.
type Key = Vec<u32>;

fn key_of(prefix: &[Move]) -> Key {
    prefix.iter().map(|it| it.thread << 1 | u32::from(it.times_out)).collect()
}

impl<'a> Search<'a> {
    pub fn new(pool: &'a Pool, settings: Settings) -> Self {
        let is_systematic = matches!(settings.method, Method::Combined | Method::Dpor)
            && settings.shard.number == 1
            && settings.plan.is_empty();
        Self {
            pool,
            settings,
            dpor: is_systematic.then(Dpor::default),
            relaxer: None,
            runs: 0,
            failures: 0,
            found: Vec::new(),
            races: BTreeMap::new(),
            unrepeatable: None,
            was_cut_short: false,
            length: 0,
            lone_threads: 0,
            is_lone: false,
            classes: None,
            transcript: None,
            in_fibers: 0,
            planned: HashMap::new(),
            sampler: Sampler::default(),
        }
    }

    /// Sets the memory model of the sampled executions, which is otherwise [`Model::Sc`].
    pub fn with_model(mut self, model: Model) -> Self {
        self.sampler.has_weak_memory = model == Model::C11;
        self
    }

    /// The model that is in use. A library whose synchronisation we do not see rules weak memory out.
    pub fn model(&self) -> Model {
        if self.sampler.has_weak_memory { Model::C11 } else { Model::Sc }
    }

    /// What of time the program depends on, and only sampled executions vary. Gives their number too.
    pub(super) fn time_samples(&self) -> Option<(&'static str, u64)> {
        let what = match (self.sampler.has_met_date, self.sampler.has_met_short_timeout) {
            (true, true) => "the clock's phase and early timeouts were",
            (true, false) => "the clock's phase was",
            (false, true) => "early timeouts were",
            (false, false) => return None,
        };
        Some((what, self.sampler.samples))
    }

    /// How many executions were sampled, if some load had an older store to see.
    pub(super) fn weak_samples(&self) -> Option<u64> {
        self.sampler.has_met_weakness.then_some(self.sampler.samples)
    }

    /// Runs until there is a verdict or a limit is reached. `progress` is called after each execution.
    pub fn run(&mut self, mut progress: impl FnMut(&Self)) -> Result<(), Stop> {
        self.run_while(|search| (progress(search), true).1)
    }

    /// As [`Self::run`], but it also ends when `is_wanted` says no.
    pub(crate) fn run_while(&mut self, mut is_wanted: impl FnMut(&Self) -> bool) -> Result<(), Stop> {
        let (mut result, mut goes_on) = (Ok(()), true);
        while result.is_ok() && goes_on && self.goes_on() {
            result = self.run_one();
            goes_on = is_wanted(self);
        }
        self.planned.clear();
        self.sampler.withdraw_orders();
        result
    }

    /// Whether the program has done something that we do not control.
    pub(crate) fn is_out_of_its_depth(&self) -> bool {
        self.unrepeatable.is_some() || self.pool.has_doubts()
    }

    /// Whether weak memory or the clock's phase is worth more runs, even if every class has had one.
    pub(crate) fn wants_samples(&self) -> bool {
        !self.is_lone && self.sampler.wants_more()
    }

    fn goes_on(&self) -> bool {
        let is_exhausted = self.is_lone
            || self.dpor.as_ref().is_some_and(|dpor| match self.settings.method {
                Method::Dpor => dpor.is_over() || self.unrepeatable.is_some(),
                _ => dpor.is_complete() && self.unrepeatable.is_none() && !self.sampler.wants_more(),
            });
        !is_exhausted && self.runs < self.settings.runs && (self.failures == 0 || self.settings.keeps_going)
    }

    fn run_one(&mut self) -> Result<(), Stop> {
        let is_its_turn =
            self.settings.method == Method::Dpor || self.runs.is_multiple_of(4) == (self.runs < EARLY_RUNS);
        let is_systematic =
            is_its_turn && self.unrepeatable.is_none() && self.dpor.as_ref().is_some_and(|it| !it.is_over());
        let execution = match is_systematic {
            _ if self.runs == 0 => self.run_first()?,
            true => self.next_planned()?,
            false => self.sampler.next(self.pool, &self.settings, self.length)?,
        };
        self.runs += 1;
        self.in_fibers += u64::from(execution.is_in_fibers);
        self.transcript.iter_mut().for_each(|transcript| transcript.push(execution.digest()));
        self.sampler.notice(&execution, &self.settings);
        self.was_cut_short |= execution.is_cut_short;
        let races = execution.races();
        let fails_on_race = self.settings.fail_on_race && self.pool.unseen_libraries().is_empty();
        let race = races.keys().next().filter(|_| fails_on_race).map(|&sites| Symptom::Race(sites));
        let symptom = execution.symptom().or(race);
        races.into_iter().for_each(|(sites, race)| _ = self.races.entry(sites).or_insert(race));
        if let Some(classes) = &mut self.classes {
            classes.push(History::new(&execution.log.steps).class());
        }
        if let Some(dpor) = self.dpor.as_mut().filter(|_| is_systematic) {
            let subtree = dpor.absorb(&execution.log);
            if let Some(at) = dpor.gaps.unrepeatable {
                self.unrepeatable = Some((at, execution.log.steps.get(at).cloned()));
            }
            if let Some(relaxer) = self.relaxer.as_mut().filter(|_| self.unrepeatable.is_none()) {
                relaxer.take(&execution, symptom.is_some(), subtree, self.runs)?;
            }
        }
        if let Some(symptom) = symptom {
            self.note_failure(symptom, self.without_staleness(execution, symptom)?);
        }
        Ok(())
    }

    fn note_failure(&mut self, symptom: Symptom, execution: Execution) {
        self.failures += 1;
        let (complaint, has_room) = (execution.complaint(), self.found.len() < MOST_FOUND);
        let sites = if complaint.is_some() { BTreeSet::new() } else { execution.failing_sites(symptom) };
        match self.found.iter_mut().find(|found| {
            found.symptom == symptom && (&found.complaint, &found.sites) == (&complaint, &sites)
        }) {
            Some(found) => found.count += 1,
            None if has_room => {
                self.found.push(Found { run: self.runs, count: 1, complaint, sites, symptom, execution })
            }
            None => {}
        }
    }

    /// The first schedule is run twice, to see whether the program repeats itself.
    fn run_first(&mut self) -> Result<Execution, Stop> {
        let order = Order { plan: self.settings.plan.clone(), ..Order::default() };
        let first =
            self.pool.collect(self.pool.steer(&order, &self.sampler.watching()), self.settings.timeout)?;
        self.sampler.has_weak_memory =
            self.sampler.has_weak_memory && self.pool.unseen_libraries().is_empty();
        self.length = first.log.steps.len();
        let threads = first.log.steps.iter().chain(first.log.unfinished()).map(|step| step.thread).max();
        self.is_lone = !first.is_cut_short && threads.unwrap_or(1) <= self.lone_threads;
        if first.symptom().is_none() && !self.is_lone {
            let again = self.pool.collect(self.pool.order(&order), self.settings.timeout)?;
            let (one, other) = (&first.log.steps, &again.log.steps);
            let same = one.iter().zip(other).take_while(|(one, other)| one.is_repeated_by(other)).count();
            if same < one.len().max(other.len()) || again.symptom().is_some() {
                self.unrepeatable = Some((same, one.get(same).cloned()));
                return Ok(again);
            }
        }
        Ok(first)
    }

    fn next_planned(&mut self) -> Result<Execution, Stop> {
        let steering = self.sampler.watching();
        let place = |prefix: &Vec<Move>| {
            self.pool.steer(&Order { prefix: prefix.clone(), ..Order::default() }, &steering)
        };
        let dpor = self.dpor.as_ref().expect("it is dpor's turn");
        let next = dpor.upcoming(1).pop().expect("the search is not over");
        let ticket = self.planned.remove(&key_of(&next)).unwrap_or_else(|| place(&next));
        if self.pool.is_hungry() {
            // Plans further ahead are more often changed before their time comes.
            let appetite = self.pool.appetite();
            let later = dpor.upcoming(1 + appetite).split_off(1);
            // What was ordered ahead is needed sooner or later, unless its branch was dropped.
            if self.planned.len() > 32 * appetite {
                let keys: BTreeSet<_> = later.iter().map(|prefix| key_of(prefix)).collect();
                self.planned.retain(|key, _| keys.contains(key));
            }
            later
                .iter()
                .for_each(|prefix| _ = self.planned.entry(key_of(prefix)).or_insert_with(|| place(prefix)));
        }
        self.pool.collect(ticket, self.settings.timeout)
    }

    /// A failure is put down to weak memory only if the same schedule passes without it.
    fn without_staleness(&self, execution: Execution, symptom: Symptom) -> Result<Execution, Stop> {
        if execution.stale_loads().is_empty() {
            return Ok(execution);
        }
        let prefix = execution.log.steps.iter().map(Move::from).collect();
        let order = Order { prefix, plan: self.settings.plan.clone(), ..Order::default() };
        let fresh = self.pool.collect(self.pool.steer(&order, &execution.same_clocks()), None)?;
        Ok(if fresh.shows(symptom) { fresh } else { execution })
    }
}
