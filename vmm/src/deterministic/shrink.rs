//! Takes from a failing run the preemptions that it does not need.
//!
//! Without one preemption, the others may fall a few instructions from where they did, because the kernel then has
//! other work to do on the way. So a candidate that passes is also tried with its counts nudged. And a
//! preemption may cause a system call, such as a signal's return, so the task's later ones are also tried one call earlier.

use std::time::Instant;

use irs_trace::machine::{Ending as Symptom, Preemption};

use super::point::in_order;
use super::search::Search;
use super::{Outcome, Plan, Stop, recorded_ending};
use crate::explore::Effort;
use crate::session::Ending;

const MOST_RUNS: u32 = 400;
/// Each run that hangs takes the whole time limit.
const MOST_HANGS: u32 = 6;
/// With more preemptions than this, most can go without it.
const MOST_RENUMBERED: usize = 32;
/// A loop's body is seldom longer than the last of these.
const NUDGES: [u64; 7] = [1, 2, 3, 4, 6, 9, 13];

pub struct Shrinker<'a> {
    search: &'a Search<'a>,
    symptom: Symptom,
    /// The smallest failing run so far.
    pub best: Outcome,
    pub is_out_of_time: bool,
    effort: Effort<'a>,
    start: Instant,
    runs: u32,
    hangs: u32,
}

impl<'a> Shrinker<'a> {
    pub fn new(search: &'a Search<'a>, symptom: Symptom, best: Outcome, effort: Effort<'a>) -> Self {
        Self {
            search,
            symptom,
            best,
            is_out_of_time: false,
            effort,
            start: Instant::now(),
            runs: 0,
            hangs: 0,
        }
    }

    /// [`Self::best`] is a failing run whatever this returns.
    pub fn shrink(&mut self) -> Result<(), Stop> {
        if self.best.preemptions.is_empty() || self.fails(Vec::new())? {
            return Ok(());
        }
        for nudges in [&[][..], &NUDGES] {
            while self.remove_some(nudges)? {}
        }
        for index in 0..self.kept().len() {
            let simplifications: [fn(&mut Preemption); 2] = [|it| it.hold_ns = 0, |it| it.instructions = 0];
            for simplify in simplifications {
                let mut candidate = self.kept();
                candidate.get_mut(index).map(simplify);
                if candidate != self.kept() {
                    self.fails(candidate)?;
                }
            }
        }
        // Those that the run never got to still cost it some instructions.
        if self.kept().len() < self.best.preemptions.len() {
            self.runs = 0;
            self.fails_nudged(&self.kept(), &NUDGES)?;
        }
        Ok(())
    }

    /// The preemptions that happened, in their order.
    fn kept(&self) -> Vec<Preemption> {
        in_order(&self.best.preemptions)
            .into_iter()
            .map(|index| self.best.preemptions[index].clone())
            .collect()
    }

    /// One round of delta debugging. Returns whether it has removed any.
    fn remove_some(&mut self, nudges: &[u64]) -> Result<bool, Stop> {
        let before = self.kept().len();
        let mut size = before / 2;
        while size > 0 {
            // From the end, where a removal disturbs the least.
            let mut end = self.kept().len();
            while end > 0 {
                let (mut candidate, start) = (self.kept(), end.saturating_sub(size));
                let removed: Vec<_> = candidate.drain(start..end).collect();
                if !candidate.is_empty()
                    && !self.fails_nudged(&candidate, nudges)?
                    && candidate.len() <= MOST_RENUMBERED
                {
                    let earlier = renumbered(&candidate, &removed);
                    if earlier != candidate {
                        self.fails(earlier)?;
                    }
                }
                end = start.min(self.kept().len());
            }
            size = (size / 2).min(self.kept().len() / 2);
        }
        Ok(self.kept().len() < before)
    }

    fn fails_nudged(&mut self, candidate: &[Preemption], nudges: &[u64]) -> Result<bool, Stop> {
        let can_move = candidate.iter().any(|preemption| preemption.instructions > 0);
        for &nudge in [0].iter().chain(if can_move { nudges } else { &[] }) {
            let mut nudged = candidate.to_vec();
            nudged.iter_mut().filter(|it| it.instructions > 0).for_each(|it| it.instructions += nudge);
            if self.fails(nudged)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// If it fails in the same way, it is the best from now on.
    fn fails(&mut self, preemptions: Vec<Preemption>) -> Result<bool, Stop> {
        self.is_out_of_time = self.start.elapsed() >= self.effort.limit;
        if self.is_out_of_time || self.runs >= MOST_RUNS || self.hangs >= MOST_HANGS {
            return Ok(false);
        }
        self.runs += 1;
        (self.effort.progress)(in_order(&self.best.preemptions).len());
        let plan = Plan { seed: self.best.seed, preemptions: Some(preemptions) };
        let outcome = self.search.machine.run(self.search.setup(plan))?;
        self.hangs += u32::from(matches!(outcome.ending, Ending::TimedOut));
        match recorded_ending(&outcome.ending) {
            _ if matches!(outcome.ending, Ending::Interrupted(_) | Ending::Failed(_)) => Err(outcome.ending),
            Some(symptom) if symptom == self.symptom => {
                self.best = outcome;
                Ok(true)
            }
            _ => Ok(false),
        }
    }
}

/// As if each of those that are `removed` had cost its task a system call.
fn renumbered(kept: &[Preemption], removed: &[Preemption]) -> Vec<Preemption> {
    let renumber = |it: &Preemption| {
        let fewer = removed.iter().filter(|other| other.task == it.task && other.calls < it.calls).count();
        Preemption { calls: it.calls.saturating_sub(fewer as u64).max(1), ..it.clone() }
    };
    kept.iter().map(renumber).collect()
}
