//! Words for a run that cannot go on: who waits for whom, and where.

use std::collections::HashSet;

use irs_abi::schedule::{Activity, Departure, Mode};
use irs_sched::policy::Choice;
use irs_sched::{Thread, checksum};
use irs_trace::Constraint;

use super::symbols::Symbols;
use super::threads::{Threads, Worker};
use crate::error::Diagnose;
use crate::trace_file::{TraceFile, abridge};

/// How many threads a message lists.
const LISTED: usize = 20;

#[derive(Debug, thiserror::Error)]
#[error("{headline}")]
pub struct Explanation {
    pub is_deadlock: bool,
    headline: String,
    lines: Vec<String>,
    help: Option<&'static str>,
}

impl Diagnose for Explanation {
    fn details(&self) -> Vec<String> {
        self.lines.clone()
    }

    fn help(&self) -> Option<String> {
        self.help.map(Into::into)
    }
}

pub struct Explainer<'a> {
    pub threads: &'a Threads,
    pub symbols: Symbols,
    pub trace: Option<&'a TraceFile>,
}

pub fn stall(thread: Thread, is_isolated: bool) -> String {
    if is_isolated {
        return format!(
            "warning: thread {thread} has long been running with no synchronisation, and the others wait for it\n  \
             until it synchronises, it sees nothing that they write\n\
             help: if it spins, put sched_yield() in its loop; if it has much to do, call irs_skip() first"
        );
    }
    format!(
        "warning: thread {thread} has long been running code that gives no events, and may be spinning there\n  \
         the others now go on without it, so this run may not repeat\n\
         help: rebuild that code with `irs-vmm cc`, put sched_yield() in its loop, or use --policy free"
    )
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}

impl Explainer<'_> {
    pub fn stuck(&self, culprit: Thread) -> Explanation {
        let workers = &self.threads.workers;
        let is_at_gate = |worker: &&Worker| worker.activity == Activity::Gate;
        let is_in_cycle = |worker: &&Worker| self.is_cycle(&self.threads.chain(worker));
        let first = self.threads.worker(culprit).or_else(|| workers.iter().find(is_at_gate));
        let first = first.or_else(|| workers.iter().take(LISTED * 10).find(is_in_cycle));
        let chain = first.map(|first| self.threads.chain(first)).unwrap_or_default();

        let mut lines = abridge(chain.iter().map(|worker| self.line(worker)), chain.len(), LISTED);
        let Some(waiter) = chain.iter().copied().find(is_at_gate) else {
            let in_chain: HashSet<_> = chain.iter().map(|link| link.number).collect();
            let others = self.list(|worker| !in_chain.contains(&worker.number));
            let headline = match chain.as_slice() {
                [only] if self.is_cycle(&chain) => format!("deadlock: {} waits for itself", self.name(only)),
                _ if self.is_cycle(&chain) => {
                    let names: Vec<_> = chain
                        .iter()
                        .take(LISTED)
                        .chain(first.as_ref())
                        .map(|worker| self.name(worker))
                        .collect();
                    format!("deadlock: {}", names.join(" -> "))
                }
                _ => "deadlock: no thread can go on".into(),
            };
            lines.extend(others);
            return Explanation { is_deadlock: true, headline, lines, help: None };
        };
        if let Some(last) =
            chain.last().filter(|last| is_at_gate(last) && self.threads.player(last.other).is_none())
        {
            let start = if self.threads.mode == Some(Mode::Marked) { "registered" } else { "created" };
            lines.push(format!("thread {} was never {start}", last.other));
        }
        lines.extend(self.asked_at(waiter).map(|place| format!("asked for at {place}")));
        self.cannot_follow(lines)
    }

    pub fn departed(&self, role: Thread, how: Departure) -> Explanation {
        let count = self.threads.clock(role).total;
        let place = self.threads.player(role).map(|player| self.place(player)).unwrap_or_default();
        let log = self
            .trace
            .and_then(|file| file.trace().recording()?.threads.get((role as usize).checked_sub(1)?));
        let recorded = counted(log.map_or(0, |log| log.events), "event");
        self.cannot_follow(vec![match (how, checksum::previous_mark(count) + 1) {
            (Departure::EndsEarly, _) => format!("thread {role} ends after {}{place}; it had {recorded}", counted(count, "event")),
            (Departure::GoesOn, _) => format!("thread {role} goes on to its event {}{place}; it had {recorded}", count + 1),
            (Departure::Differs, first) if first >= count => {
                format!("thread {role} departs at its event {count}{place}: it does something else than was recorded")
            }
            (Departure::Differs, first) => {
                format!("thread {role} departs between its events {first} and {count}{place}: it does something else than was recorded")
            }
        }])
    }

    /// What the threads were doing when the run was stopped.
    pub fn activities(&self) -> Vec<String> {
        self.list(|_| true)
    }

    fn cannot_follow(&self, lines: Vec<String>) -> Explanation {
        let help = match self.trace.and_then(|file| file.trace().recording()) {
            Some(recording)
                if self.threads.mode == Some(Mode::Unmodified)
                    && recording.policy != Choice::Serial.name() =>
            {
                "the program or its input may have changed, or it has a data race; record it again, with --policy serial to keep its races"
            }
            Some(_) => {
                "the program or its input may have changed since this was recorded; record it again with --record"
            }
            None => {
                "check the trace's thread numbers and event counts against the program; --report gives the counts"
            }
        };
        let headline = format!("the run cannot follow {}", self.trace.map_or("its trace", TraceFile::name));
        Explanation { is_deadlock: false, headline, lines, help: Some(help) }
    }

    fn is_cycle(&self, chain: &[&Worker]) -> bool {
        let closing = chain.last().and_then(|last| self.threads.blocker(last));
        closing.zip(chain.first()).is_some_and(|(closing, first)| closing.number == first.number)
    }

    fn list(&self, include: impl Fn(&Worker) -> bool) -> Vec<String> {
        let listed = || {
            self.threads.workers.iter().filter(|worker| worker.activity != Activity::Ended && include(worker))
        };
        abridge(listed().map(|worker| self.line(worker)), listed().count(), LISTED)
    }

    fn asked_at(&self, waiter: &Worker) -> Option<String> {
        let at = self.threads.clock(waiter.role).count;
        let wanted = Constraint { thread: waiter.role, at, after: waiter.other, count: waiter.subject };
        let file = self.trace?;
        file.asked_at(
            file.trace()
                .indices_of(waiter.role)
                .find(|&index| file.trace().constraints()[index] == wanted)?,
        )
    }

    fn name(&self, worker: &Worker) -> String {
        match (worker.role, worker.number) {
            (0, 1) => "the main thread".into(),
            (0, number) => format!("unregistered thread {number}"),
            (role, _) => format!("thread {role}"),
        }
    }

    fn place(&self, worker: &Worker) -> String {
        self.symbols.place(&worker.frames).map(|place| format!(" ({place})")).unwrap_or_default()
    }

    pub fn line(&self, worker: &Worker) -> String {
        let (name, place, count) =
            (self.name(worker), self.place(worker), self.threads.clock(worker.role).count);
        let other = self.threads.worker(worker.other).map(|other| self.name(other));
        let object = |noun: &str| match self.symbols.variable(worker.subject) {
            Some(variable) => format!("{noun} `{variable}`"),
            None => format!("{noun} at {:#x}", worker.subject),
        };
        let held = |noun: &str| {
            let taken = self
                .symbols
                .place(&[worker.other_site])
                .map(|place| format!(" since {place}"))
                .unwrap_or_default();
            object(noun)
                + &other.as_ref().map(|holder| format!(", held by {holder}{taken}")).unwrap_or_default()
        };
        let so_far =
            if worker.role == 0 { String::new() } else { format!(" after {}", counted(count, "event")) };
        let awaited = match worker.activity {
            Activity::Running => return format!("{name} is running{so_far}"),
            Activity::Ended => return format!("{name} exited{so_far}"),
            Activity::Outside => return format!("{name} is in a call that we cannot see into{so_far}"),
            Activity::Sleep => return format!("{name} sleeps{place}"),
            Activity::EndOfTrace => {
                return format!("{name} has come to the end of the recording{so_far}{place}");
            }
            Activity::Gate => {
                let (next, events) = (count + 1, counted(worker.subject, "event"));
                return format!(
                    "{name} waits before its event {next}{place} for thread {} to complete {events}",
                    worker.other
                );
            }
            Activity::Turn => "its turn".into(),
            Activity::Mutex => held("the mutex"),
            Activity::RwLock => held("the read-write lock"),
            Activity::Condition => object("the condition variable"),
            Activity::Semaphore => object("the semaphore"),
            Activity::Barrier => object("the barrier"),
            Activity::Futex => object("the futex"),
            Activity::Join => format!("{} to end", other.as_deref().unwrap_or("a thread")),
            Activity::Io => "input or output".into(),
            Activity::Signal => "a signal".into(),
        };
        format!("{name} waits{place} for {awaited}")
    }
}
