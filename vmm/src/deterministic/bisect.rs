//! Homes in on the instruction at which a race is decided, for a program whose output depends on its schedule.
//!
//! One task is held back after each of its system calls, so that the others keep up with it as they would on real cores.
//! A first bisection finds the call whose hold changes the output, and a second how late after that call the hold may come.
//! There the task is in the middle of what decides the race, in a state that lasts too briefly for sampling to hit.

use std::ops::Range;

use irs_sched::Rng;
use irs_trace::machine::{MAX_DISTANCE, Preemption};

use super::tasks::Tasks;

/// With these, all holds together stay within the budget of any other run.
const MOST_HOLDS: u64 = 400;
const HOLD_NS: u64 = 200_000;
const LAST_HOLD_NS: u64 = 2_000_000;
const MOST_OTHERS: usize = 64;

pub struct Bisection {
    task: String,
    /// They give up their priorities at once, so that none overtakes the task merely by being woken.
    others: Vec<String>,
    first_call: u64,
    /// The output with no hold, and then only up to the first byte that holds change.
    usual: Vec<u8>,
    /// With holds before the start the output is the usual, and with holds before the end it is not.
    calls: Range<u64>,
    /// A hold so many instructions after the deciding call: at the start it changes the output, and at the end it does not.
    instructions: Range<u64>,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    NoHolds,
    AllHolds,
    Call,
    Instruction,
}

impl Bisection {
    /// The task is picked by how many of the profile's moments it has.
    pub fn new(random: &mut Rng, profile: &Tasks) -> Option<Self> {
        let moment = profile.moments.get(random.below(profile.moments.len().max(1) as u64) as usize)?;
        let task = &profile[moment.task];
        let first_call = moment.calls.saturating_sub(MOST_HOLDS / 2).max(1);
        // Holds make others catch up, and so lead to more calls.
        let end = (task.calls + task.calls / 4 + 2).min(first_call + MOST_HOLDS);
        let others = profile.all.iter().map(|other| other.name.clone()).filter(|name| *name != task.name);
        Some(Self {
            task: task.name.clone(),
            others: others.take(MOST_OTHERS).collect(),
            first_call,
            usual: Vec::new(),
            calls: first_call..end,
            instructions: 0..0,
            stage: Stage::NoHolds,
        })
    }

    /// The first call that has no hold right after it.
    fn held_until(&self) -> u64 {
        match self.stage {
            Stage::NoHolds | Stage::Instruction => self.calls.start,
            Stage::AllHolds => self.calls.end,
            Stage::Call => middle(&self.calls),
        }
    }

    pub fn preemptions(&self) -> Vec<Preemption> {
        let after = |task: &String, calls, instructions, hold_ns| Preemption {
            task: task.clone(),
            calls,
            instructions,
            hold_ns,
            ..Preemption::default()
        };
        let last = matches!(self.stage, Stage::Instruction)
            .then(|| after(&self.task, self.calls.start, middle(&self.instructions), LAST_HOLD_NS));
        let holds = (self.first_call..self.held_until()).map(|calls| after(&self.task, calls, 0, HOLD_NS));
        self.others.iter().map(|other| after(other, 1, 0, 0)).chain(holds).chain(last).collect()
    }

    /// Takes what the run with those preemptions did. `None` if there is no more to home in on.
    pub fn narrow(mut self, tasks: &Tasks, output: &[u8]) -> Option<Self> {
        let (call, is_usual) = (self.held_until(), output.starts_with(&self.usual));
        match self.stage {
            Stage::NoHolds => {
                (self.usual, self.stage) = (output.into(), Stage::AllHolds);
                self.instructions.end = self.length_after(tasks, call);
                return Some(self);
            }
            Stage::AllHolds => {
                let changed = self.usual.iter().zip(output).position(|(usual, byte)| usual != byte)?;
                self.usual.truncate(changed + 1);
            }
            Stage::Call if is_usual => {
                (self.calls.start, self.instructions.end) = (call, self.length_after(tasks, call))
            }
            Stage::Call => self.calls.end = call,
            Stage::Instruction if is_usual => self.instructions.end = middle(&self.instructions),
            Stage::Instruction => self.instructions.start = middle(&self.instructions),
        }
        let is_open = |range: &Range<u64>| middle(range) > range.start;
        self.stage = if is_open(&self.calls) { Stage::Call } else { Stage::Instruction };
        (is_open(&self.calls) || is_open(&self.instructions)).then_some(self)
    }

    /// A bound on how long the task ran from this call to its next.
    fn length_after(&self, tasks: &Tasks, call: u64) -> u64 {
        let last = tasks.stretches.iter().rfind(|stretch| {
            let moment = tasks.moments[stretch.moment];
            moment.calls == call && tasks[moment.task].name == self.task
        });
        let length = last.map_or(0, |stretch| stretch.offset.saturating_add(stretch.length));
        length.saturating_add(tasks.sleep_cost.unwrap_or(0).saturating_mul(2)).min(MAX_DISTANCE / 2)
    }
}

fn middle(range: &Range<u64>) -> u64 {
    range.start.midpoint(range.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The outputs of a bisection of a program with 100 calls, which `output` gives from the last hold.
    fn outputs(output: impl Fn(Option<(u64, u64)>) -> &'static str) -> Vec<&'static str> {
        let mut tasks = Tasks::default();
        tasks.add_first(1, 2);
        tasks.add_child(0, 1, 2);
        (1..=100).for_each(|call| tasks.syscall(1, call * 100_000, 0));
        let (mut bisection, mut seen) = (Bisection::new(&mut Rng::new(0), &tasks), Vec::new());
        while let Some(step) = bisection {
            let hold = step.preemptions().pop().filter(|last| last.hold_ns > 0);
            seen.push(output(hold.map(|hold| (hold.calls, hold.instructions))));
            bisection = step.narrow(&tasks, seen[seen.len() - 1].as_bytes());
        }
        seen
    }

    #[test]
    fn a_brief_state_is_hit_though_later_bytes_change_for_longer() {
        let seen = outputs(|hold| match hold {
            None | Some((..70, _) | (70, 90_000..)) => "dd",
            Some((70, 30_000..30_100)) => "bd",
            Some((70, 30_100..)) => "da",
            _ => "aa",
        });
        assert!(seen[..20].contains(&"bd"), "{seen:?}");
    }

    #[test]
    fn an_output_that_does_not_change_ends_it() {
        assert_eq!(outputs(|_| "dd").len(), 2);
    }
}
