//! What an execution chooses about time: where in a second its clocks start, and which waits end early.

use alloc::collections::{BTreeMap, BTreeSet};
use core::sync::atomic::Ordering::Relaxed;

use irs_sched::search::{Choices, Chosen, Question};
use irs_sched::{Kind, Rng, Thread};

use super::log::Log;
use crate::core::{process, virtual_time};
use crate::link::{self, settings};
use crate::os::sys::{MILLISECOND, SECOND};

/// A sleep that is no longer than this may end at any moment, in every execution.
const SHORT_SLEEP: u64 = 100 * MILLISECOND;
/// Such sleeps stand for stalls of the other threads, so together they may take only so many times as long.
const SHORT_SLEEPS: u64 = 2;
/// What is left of the first second, in half of the sampled runs. Each reading of the clock takes 1,000.
const REST_OF_SECOND: [u64; 4] = [1_500, MILLISECOND, 50 * MILLISECOND, 500 * MILLISECOND];

pub struct Time {
    pub choices: Choices,
    log: &'static Log,
    /// The threads that are in a short sleep, each with its deadline.
    short_sleeps: BTreeSet<(Thread, u64)>,
    /// How long they have been in all, since the first thread was created.
    slept: u64,
    /// The length of each thread's last sleep.
    last_sleeps: BTreeMap<Thread, u64>,
    /// By question, whether an answer of 0 has been logged.
    is_logged: [bool; 2],
}

pub fn choose_phase(choices: &Choices) -> u64 {
    // The orderings of a trace that the search follows may hold only with that trace's phase.
    if let given @ 1.. = link::oversight().clock_phase.load(Relaxed) {
        return given;
    }
    let draw = |rng: &mut Rng| match REST_OF_SECOND.get(rng.below(2 * REST_OF_SECOND.len() as u64) as usize) {
        // A trace of format 1 could not keep it.
        Some(rest) if !settings::get().is_old_format => SECOND - rest,
        _ => 0,
    };
    choices.answer(Question::ClockPhase, 0, draw)
}

/// For the start of an execution.
pub fn set_phase(phase: Option<u64>, log: &Log) {
    virtual_time::set_phase(phase.unwrap_or(0));
    log.append(words_of_phase(phase));
}

/// What the log begins with.
pub fn words_of_phase(phase: Option<u64>) -> impl Iterator<Item = u64> {
    let chosen = |answer| Chosen { question: Question::ClockPhase, step: 0, answer };
    phase.filter(|&phase| phase != 0).map(chosen).into_iter().flat_map(Chosen::words)
}

impl Time {
    pub fn new(log: &'static Log) -> Self {
        Self {
            choices: Choices::default(),
            log,
            short_sleeps: BTreeSet::new(),
            slept: 0,
            last_sleeps: BTreeMap::new(),
            is_logged: [false; 2],
        }
    }

    /// An answer of 0 is logged once, to show that the question arises.
    pub fn note(&mut self, question: Question, step: usize, answer: u64) {
        if answer != 0 || !core::mem::replace(&mut self.is_logged[question as usize], true) {
            self.log.append(Chosen { question, step, answer }.words().into_iter());
        }
    }

    /// Whether a wait that begins at `step` and at the time `now` is to time out at once.
    pub fn ends_early(&mut self, thread: Thread, kind: Kind, step: usize, now: u64, deadline: u64) -> bool {
        let (left, longest) = (deadline.saturating_sub(now), link::oversight().longest_stall.load(Relaxed));
        if kind == Kind::Sleep {
            let (limit, slept) = (longest.max(SHORT_SLEEP), self.slept.saturating_add(left));
            // Sleeps that double add up to twice the last, and two threads that back off make each other's longer.
            let backs_off = self.last_sleeps.insert(thread, left).is_some_and(|last| left > last + last / 4);
            let is_short = left <= if backs_off { longest / 2 } else { limit }
                && slept <= limit.saturating_mul(SHORT_SLEEPS);
            if is_short && process::has_had_threads() {
                self.slept = slept;
            }
            self.short_sleeps.extend(is_short.then_some((thread, deadline)));
            return is_short;
        }
        if !(1..=longest).contains(&left) {
            return false;
        }
        self.note(Question::Stall, step, 0);
        self.choices.answer(Question::Stall, step, |rng| if rng.below(4) == 0 { left } else { 0 }) != 0
    }

    /// Gives whether the wait that has ended was a short sleep.
    pub fn end_wait(&mut self, thread: Thread, deadline: u64) -> bool {
        self.short_sleeps.remove(&(thread, deadline))
    }
}
