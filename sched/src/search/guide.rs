//! The policy of a searched execution: one thread runs, and before each event the order says who is next.
//!
//! A thread offers that choice by asking for a budget. Whoever is running may have the turn at once.

use alloc::vec::Vec;
use core::ops::Range;

use super::fairness::{MOST_DEFERRALS, Progress, Rounds};
use super::pct::Pct;
use super::spin::{self, Observation, Spin};
use super::{Focus, Move, Step, Strategy, random};
use crate::policy::{Admission, Decision, Policy, Request, TurnOutcome, UNLIMITED};
use crate::{Kind, Rng, Stamp, Thread};

/// Once in so many steps the longest waiter goes, in case others spin in a way that we do not see.
const FAIRNESS: usize = 1024;
/// How many polls a thread makes in vain before the others go first. A seeded strategy draws one of the second.
const STEADY_PATIENCE: u32 = 3;
const PATIENCES: [u32; 3] = [8, 32, 256];
/// While threads only repeat themselves, each step stands for this many nanoseconds of waiting.
const REPEAT_TIME: u64 = 100_000;
/// A timeout waits for at least and at most this many such steps.
const REPEATS_BEFORE_TIMEOUT: (u64, u64) = (1_000, 100_000);

#[derive(Clone, Default)]
struct Member {
    site: u64,
    /// The [`Step::key`] of its next step.
    key: u64,
    steps: u64,
    /// The number of all threads' steps up to its last.
    last_ran: usize,
    spin: Spin,
    rounds: Rounds,
    /// The steps during which the others go first.
    deferred: Range<usize>,
}

#[derive(Default)]
pub struct Guide {
    prefix: Vec<Move>,
    strategy: Strategy,
    pct: Option<Pct>,
    focus: Focus,
    extra_spins: u32,
    members: Vec<Member>,
    /// The threads in the order, ascending.
    ready: Vec<Thread>,
    current: Option<Thread>,
    decision: Option<Decision>,
    position: usize,
    last: Thread,
    changes: u64,
    idle_steps: usize,
    patience: u32,
    /// Steps since any thread last did anything new.
    repeats: u64,
    /// The [`Step::key`]s of the steps so far, while there has been but one thread.
    lone_keys: Vec<u64>,
}

impl Guide {
    pub fn new(prefix: Vec<Move>, strategy: Strategy, extra_spins: u32) -> Self {
        let pct = match strategy {
            Strategy::Pct { seed, depth, length } => Some(Pct::new(seed, depth, length)),
            _ => None,
        };
        let patience = match strategy {
            Strategy::Steady => STEADY_PATIENCE,
            Strategy::Pct { seed, .. } | Strategy::ByEvent { seed } | Strategy::BySite { seed } => {
                PATIENCES[Rng::new(!seed).below(PATIENCES.len() as u64) as usize]
            }
        };
        Self {
            prefix,
            strategy,
            pct,
            extra_spins,
            patience: patience.saturating_add(extra_spins),
            ..Self::default()
        }
    }

    pub fn with_focus(self, focus: Focus) -> Self {
        Self { focus, ..self }
    }

    /// Takes the order of a guide that has yet to start, as if it had had that for the steps of its only thread.
    pub fn follow(&mut self, other: Self) {
        let Self { prefix, strategy, mut pct, mut focus, extra_spins, patience, .. } = other;
        for (position, &key) in self.lone_keys.iter().enumerate() {
            pct.iter_mut().for_each(|pct| pct.stepped(position, self.last));
            focus.stepped(self.last, key);
        }
        (self.prefix, self.strategy, self.pct, self.focus) = (prefix, strategy, pct, focus);
        (self.extra_spins, self.patience) = (extra_spins, patience);
        self.members.iter_mut().for_each(|member| member.deferred = 0..0);
    }

    /// Says which memory the next step of `thread` accesses, after [`Self::arrive`].
    pub fn announce(&mut self, thread: Thread, address: u64) {
        self.members[thread as usize].key = address;
    }

    /// Says where `thread` stands, before it offers the choice.
    pub fn arrive(&mut self, thread: Thread, site: u64) {
        let member = &mut self.members[thread as usize];
        (member.site, member.key) = (site, site);
    }

    /// The name by which other steps will know `thread`'s next one as their cause.
    pub fn next_stamp(&self, thread: Thread) -> Stamp {
        Stamp { thread, count: self.members[thread as usize].steps + 1 }
    }

    /// Whether the order says that the next step is a wait that times out.
    pub fn times_out(&self) -> bool {
        self.prefix.get(self.position).is_some_and(|next| next.times_out)
    }

    /// Takes in a step that has been done and saw `value`, and marks it if it spins.
    pub fn stepped(&mut self, step: &mut Step, value: u64) {
        self.observe(step, &Observation::of(value));
        self.advance(step);
    }

    /// Looks for loops in a step that has been done, and marks it if it spins.
    pub fn observe(&mut self, step: &mut Step, seen: &Observation) {
        // A loop that reads the clock may be waiting for nothing but time.
        let is_idle = self.all_are_idle() && step.kind != Kind::Clock;
        self.idle_steps = if is_idle { self.idle_steps + 1 } else { 0 };
        let is_watched =
            |&other: &Thread| other != step.thread && self.members[other as usize].spin.watches(step);
        let is_change =
            if seen.is_stack_store { self.ready.iter().any(is_watched) } else { spin::is_change(step) };
        self.changes += u64::from(is_change);

        let member = &mut self.members[step.thread as usize];
        step.spins = member.spin.observe(step, seen, self.changes);
        let progress = member.rounds.observe(step, seen.value, self.patience);
        self.repeats = if progress == Progress::New { 0 } else { self.repeats + 1 };
        if progress == Progress::Overdue && !member.spin.is_spinning() {
            let power =
                if self.strategy == Strategy::Steady { MOST_DEFERRALS } else { member.rounds.deferrals };
            member.deferred = self.position..self.position + 1 + (1 << power);
        }
    }

    /// Gives a step its place in the order. One that goes without is in no prefix, and must not be logged.
    pub fn advance(&mut self, step: &Step) {
        if let Some(pct) = &mut self.pct {
            pct.stepped(self.position, step.thread);
        }
        self.focus.stepped(step.thread, step.key());
        if self.members.len() <= 2 {
            self.lone_keys.push(step.key());
        }
        self.position += 1;
        self.last = step.thread;
        let member = &mut self.members[step.thread as usize];
        (member.steps, member.last_ran) = (member.steps + 1, self.position);
    }

    /// Whether any thread but this one could get somewhere.
    pub fn others_can_go(&self, thread: Thread) -> bool {
        self.ready.iter().any(|&other| other != thread && !self.is_idle(other))
    }

    /// How many steps have a place in the order.
    pub fn position(&self) -> usize {
        self.position
    }

    /// Whether a wait that has `duration` nanoseconds left is to time out now, since no thread is getting anywhere.
    pub fn lets_time_pass(&mut self, duration: u64) -> bool {
        let needed = (duration / REPEAT_TIME).clamp(REPEATS_BEFORE_TIMEOUT.0, REPEATS_BEFORE_TIMEOUT.1);
        let has_waited = self.repeats >= needed;
        if has_waited {
            self.repeats = 0;
        }
        has_waited || self.all_are_idle()
    }

    /// For how many steps nobody has done anything but spin.
    pub fn idle_steps(&self) -> usize {
        self.idle_steps
    }

    /// Whether spinning threads have seen all that there is to see, and no others can run.
    pub fn all_are_idle(&self) -> bool {
        self.position >= self.prefix.len() && self.ready.iter().all(|&thread| self.is_idle(thread))
    }

    /// The threads that could run: where each stands, and whether it spins.
    pub fn ready(&self) -> impl Iterator<Item = (Thread, u64, bool)> {
        let members = self.ready.iter().map(|&thread| (thread, &self.members[thread as usize]));
        members.map(|(thread, member)| (thread, member.site, member.spin.is_spinning()))
    }

    fn is_idle(&self, thread: Thread) -> bool {
        self.members[thread as usize].spin.is_idle(self.changes, 1 + self.extra_spins as usize)
    }

    /// Threads that are deferred come after all others, and among them the first to be so comes first.
    fn seniority(&self, thread: Thread) -> usize {
        let deferred = &self.members[thread as usize].deferred;
        usize::MAX - if deferred.contains(&self.position) { deferred.start + 1 } else { 0 }
    }

    fn priority(&self, thread: Thread) -> u64 {
        let member = &self.members[thread as usize];
        let usual = match (self.strategy, &self.pct) {
            (_, Some(pct)) => pct.priority(thread),
            (Strategy::ByEvent { seed }, _) => random::by_event(seed, thread, member.steps),
            (Strategy::BySite { seed }, _) => random::by_site(seed, member.site, thread),
            _ if thread == self.last => u64::MAX,
            _ => (Thread::MAX - thread).into(),
        };
        self.focus.priority(thread, member.key, usual)
    }

    fn choose(&mut self) -> Option<Thread> {
        if let Some(next) = self.prefix.get(self.position) {
            if self.ready.binary_search(&next.thread).is_ok() {
                return Some(next.thread);
            }
            // The log will show where the execution left its order.
            self.prefix.clear();
        }
        // Once all have long been spinning, taking turns at each step would only be slow.
        if self.idle_steps > FAIRNESS / 8
            && !self.idle_steps.is_multiple_of(FAIRNESS)
            && self.ready.contains(&self.last)
        {
            return Some(self.last);
        }
        let ready = self.ready.iter().copied();
        let busy = ready.clone().filter(|&thread| !self.is_idle(thread));
        let is_others_turn = self.position % FAIRNESS == FAIRNESS - 1;
        // Under this strategy the first of these has the highest priority, unless it is deferred.
        if self.strategy == Strategy::Steady && self.focus.keys.is_empty() && !is_others_turn {
            let last = self.ready.binary_search(&self.last).is_ok().then_some(self.last);
            let first = last.or(self.ready.first().copied());
            if let Some(thread) = first.filter(|&it| !self.is_idle(it) && self.seniority(it) == usize::MAX) {
                return Some(thread);
            }
        }
        let preferred = busy
            .max_by_key(|&thread| (self.seniority(thread), self.priority(thread)))
            .filter(|_| !is_others_turn);
        preferred.or_else(|| ready.min_by_key(|&thread| self.members[thread as usize].last_ran))
    }
}

impl Policy for Guide {
    fn admit(&mut self, thread: Thread, _: Admission) {
        self.members.resize(self.members.len().max(thread as usize + 1), Member::default());
        self.ready.insert(self.ready.partition_point(|&other| other < thread), thread);
    }

    fn request(&mut self, thread: Thread, request: Request, _: u64) {
        match request {
            Request::Turn(_) => self.decision = Some(Decision::Turn(thread)),
            Request::Budget => self.current = None,
        }
    }

    fn finish(&mut self, thread: Thread, _: TurnOutcome, _: u64) {
        self.decision = Some(Decision::Run(thread, UNLIMITED));
    }

    fn remove(&mut self, thread: Thread) {
        self.ready.retain(|&other| other != thread);
        self.current.take_if(|current| *current == thread);
    }

    fn decide(&mut self) -> Option<Decision> {
        if self.decision.is_some() || self.current.is_some() || self.ready.is_empty() {
            return self.decision.take();
        }
        self.current = self.choose();
        self.current.map(|thread| Decision::Run(thread, UNLIMITED))
    }
}
