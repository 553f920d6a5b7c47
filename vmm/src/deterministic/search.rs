//! Samples schedules, and aims its preemptions by what an earlier run did.
//!
//! Runs come in groups. A group's first run has only its seed's priorities, and shows at which moments its tasks
//! started, woke and made system calls. The others have few or many preemptions, at those moments or some instructions
//! after, and the last ones follow up a near miss. Every fifth group [bisects](super::bisect) instead, if it
//! can. A group depends on nothing but its number, so jobs and shards need not talk.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use irs_sched::Rng;
use irs_trace::machine::Ending as Symptom;

use super::aim::Kind::{self, AtCalls, Burst, InCode, InLoops};
use super::aim::{self, NearMiss};
use super::bisect::Bisection;
use super::input::Source;
use super::tasks::Tasks;
use super::{Machine, Outcome, Plan, Setup, Stop, recorded_ending};
use crate::doubt::Doubt;
use crate::explore::Shard;
use crate::session::Ending;

/// The first run of a group has no moments to aim at yet.
const GROUP: [Kind; 12] = [
    AtCalls(0),
    InLoops(1),
    AtCalls(2),
    InLoops(3),
    InCode(6),
    Burst(64),
    InLoops(8),
    AtCalls(16),
    InLoops(1),
    InLoops(2),
    InCode(3),
    InLoops(1),
];
/// The runs of each of five groups in a row. The last bisects, and needs more.
const LENGTHS: [u64; 5] = [12, 12, 12, 12, 24];
/// If a group has had a near miss, this many of its last runs vary that instead.
const VARIATIONS: u64 = 4;
/// Runs that pass, all with one task, before we conclude that there is nothing to schedule.
const RUNS_OF_ONE_TASK: u64 = 5;
/// The assumption that is reported for as long as no run has had more.
pub const ONE_TASK: &str = "the program was taken to have one task, as it had in each run";

#[derive(Clone, Copy)]
pub struct Settings {
    pub seed: u64,
    pub shard: Shard,
    pub runs: u64,
    pub jobs: u32,
    pub keeps_going: bool,
    pub run_timeout: Duration,
    /// Of the whole search.
    pub deadline: Option<Instant>,
}

pub struct Found {
    /// From 1.
    pub run: u64,
    /// How many runs failed in this way.
    pub count: u64,
    pub symptom: Symptom,
    pub outcome: Outcome,
}

#[derive(Default)]
pub struct Tally {
    pub runs: u64,
    pub failures: u64,
    pub most_tasks: usize,
    pub doubts: Vec<Doubt>,
    /// The first of each symptom.
    pub found: Vec<Found>,
    /// What has ended the search, if not its limits.
    pub stop: Option<Stop>,
}

impl Tally {
    pub fn has_nothing_to_schedule(&self) -> bool {
        self.most_tasks <= 1 && self.runs >= RUNS_OF_ONE_TASK
    }
}

pub struct Search<'a> {
    pub machine: &'a Machine,
    pub input: &'a [Vec<u8>],
    pub settings: Settings,
}

impl Search<'_> {
    /// `progress` is called after each run.
    pub fn run(&self, progress: impl Fn(&Tally) + Sync) -> Tally {
        let (next_group, tally) = (AtomicU64::new(0), Mutex::new(Tally::default()));
        std::thread::scope(|scope| {
            for _ in 0..self.settings.jobs {
                scope.spawn(|| {
                    while self.run_group(next_group.fetch_add(1, SeqCst), &tally, &progress).is_some() {}
                });
            }
        });
        let mut tally = tally.into_inner().unwrap_or_else(PoisonError::into_inner);
        tally.found.sort_by_key(|found| found.run);
        tally.found.truncate(if self.settings.keeps_going { usize::MAX } else { 1 });
        tally
    }

    pub fn setup(&self, plan: Plan) -> Setup<'_> {
        Setup { timeout: Some(self.settings.run_timeout), ..Setup::quiet(plan, Source::Pieces(self.input)) }
    }

    /// `None` if the search is over.
    fn run_group(&self, group: u64, tally: &Mutex<Tally>, progress: &impl Fn(&Tally)) -> Option<()> {
        let Settings { seed, shard, runs, keeps_going, run_timeout, deadline, .. } = self.settings;
        let mut random = Rng::stream(seed, group.checked_mul(shard.of)?.checked_add(shard.number)?);
        let (round, place) = (group / LENGTHS.len() as u64, group as usize % LENGTHS.len());
        let bisects = place == LENGTHS.len() - 1;
        let first_seed = random.next_u64() >> 32;
        let (mut profile, mut bisection) = (Tasks::default(), None::<Bisection>);
        let mut near_miss: Option<(u64, NearMiss)> = None;
        let first_run = round * LENGTHS.iter().sum::<u64>() + LENGTHS[..place].iter().sum::<u64>() + 1;
        let end = first_run + LENGTHS[place];
        for (run, kind) in (first_run..end).zip(GROUP.into_iter().cycle()) {
            let left =
                deadline.map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()));
            let is_over = |tally: &Tally| {
                // Earlier runs are finished, so that which failure is reported does not depend on the jobs' speeds.
                let has_earlier = !keeps_going && tally.found.iter().any(|found| found.run < run);
                tally.stop.is_some() || has_earlier || tally.has_nothing_to_schedule()
            };
            if run > runs || left.is_zero() || is_over(&lock(tally)) {
                return None;
            }
            let plan = match (&bisection, near_miss.as_mut().filter(|_| run >= end - VARIATIONS)) {
                (Some(bisection), _) => Plan { seed: first_seed, preemptions: Some(bisection.preemptions()) },
                (None, Some((seed, near_miss))) => {
                    Plan { seed: *seed, preemptions: Some(near_miss.vary(&mut random)) }
                }
                (None, None) => {
                    // With other priorities the moments are only roughly right, but an order may need both.
                    let is_rough = matches!(kind, AtCalls(_) | Burst(_)) && random.below(2) == 0;
                    let is_fresh = run != first_run && (is_rough || profile.moments.is_empty());
                    let seed = if is_fresh { random.next_u64() >> 32 } else { first_seed };
                    Plan { seed, preemptions: Some(aim::choose(&mut random, &profile, kind)) }
                }
            };
            let result = self.machine.run(Setup { timeout: Some(run_timeout.min(left)), ..self.setup(plan) });
            let mut tally = lock(tally);
            match result {
                Ok(Outcome { ending: Ending::TimedOut, .. }) if left < run_timeout => return None,
                Ok(outcome) => {
                    bisection =
                        bisection.and_then(|bisection| bisection.narrow(&outcome.tasks, &outcome.output));
                    if run == first_run {
                        profile = outcome.tasks.clone();
                        bisection = bisects.then(|| Bisection::new(&mut random, &profile)).flatten();
                    }
                    let best = near_miss.as_ref().map_or(0, |(_, near_miss)| near_miss.overlap);
                    if let Some(nearer) =
                        NearMiss::of(&outcome.tasks, &outcome.preemptions).filter(|it| it.overlap > best)
                    {
                        near_miss = Some((outcome.seed, nearer));
                    }
                    tally.add(run, outcome);
                }
                Err(stop) => tally.stop = Some(stop),
            }
            progress(&tally);
        }
        Some(())
    }
}

fn lock(tally: &Mutex<Tally>) -> MutexGuard<'_, Tally> {
    tally.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tally {
    fn add(&mut self, run: u64, outcome: Outcome) {
        let symptom =
            recorded_ending(&outcome.ending).filter(|_| !matches!(outcome.ending, Ending::Interrupted(_)));
        let Some(symptom) = symptom else { return self.stop = Some(outcome.ending) };
        self.runs += 1;
        if self.doubts.is_empty() {
            self.doubts = outcome.doubts();
        }
        self.most_tasks = self.most_tasks.max(outcome.tasks.all.len());
        if symptom == Symptom::Exit(0) {
            return;
        }
        self.failures += 1;
        match self.found.iter_mut().find(|found| found.symptom == symptom) {
            Some(found) if found.run < run => found.count += 1,
            Some(found) => *found = Found { run, count: found.count + 1, symptom, outcome },
            None => self.found.push(Found { run, count: 1, symptom, outcome }),
        }
    }
}
