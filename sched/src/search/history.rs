//! Which steps of an execution happen before which.

use alloc::vec;
use alloc::vec::Vec;

use irs_trace::Constraint;

use super::cells::Cells;
use super::{Status, Step, Touch, Use};
use crate::{Kind, Rng, Stamp};

pub struct History<'a> {
    pub steps: &'a [Step],
    width: usize,
    /// For each step, how many steps of each thread it comes after or is.
    clocks: Vec<u32>,
    by_thread: Vec<Vec<usize>>,
    /// The latest steps that each step clashes with, and where each step's begin and the last one's end.
    rivals: Vec<usize>,
    rivals_from: Vec<usize>,
}

impl<'a> History<'a> {
    pub fn new(steps: &'a [Step]) -> Self {
        let width = steps.iter().map(|step| step.thread as usize + 1).max().unwrap_or(1);
        let mut history = Self {
            steps,
            width,
            clocks: Vec::with_capacity(steps.len() * width),
            by_thread: vec![Vec::new(); width],
            rivals: Vec::with_capacity(steps.len()),
            rivals_from: Vec::with_capacity(steps.len() + 1),
        };
        history.rivals_from.push(0);
        let (mut cells, mut rivals, mut last_global) = (Cells::of(steps, |_, _| true), Vec::new(), None);
        for (index, step) in steps.iter().enumerate() {
            rivals.extend(last_global);
            step.touches.iter().for_each(|touch| note_touch(&mut cells, index, steps, touch, &mut rivals));
            if step.is_global() {
                rivals.extend(history.by_thread.iter().filter_map(|own| own.last()));
                last_global = Some(index);
            }
            rivals.retain(|&rival| steps[rival].thread != step.thread);
            rivals.sort_unstable();
            rivals.dedup();
            history.clocks.resize((index + 1) * width, 0);
            for earlier in history.enablers(step).chain(rivals.iter().copied()) {
                let (past, own) = history.clocks.split_at_mut(index * width);
                own.iter_mut()
                    .zip(&past[earlier * width..])
                    .for_each(|(mine, theirs)| *mine = (*mine).max(*theirs));
            }
            history.clocks[index * width + step.thread as usize] = step.ordinal as u32;
            history.by_thread[step.thread as usize].push(index);
            history.rivals.append(&mut rivals);
            history.rivals_from.push(history.rivals.len());
        }
        history
    }

    fn rivals_of(&self, index: usize) -> Option<&[usize]> {
        Some(&self.rivals[self.rivals_from[index]..*self.rivals_from.get(index + 1)?])
    }

    /// Whether step `early` is step `late` or happens before it.
    pub fn precedes(&self, early: usize, late: usize) -> bool {
        let step = &self.steps[early];
        u64::from(self.clocks[late * self.width + step.thread as usize]) >= step.ordinal
    }

    /// The steps without which `step` would not be: its thread's last, and its cause.
    fn enablers(&self, step: &Step) -> impl Iterator<Item = usize> + use<> {
        let find = |Stamp { thread, count }| {
            self.by_thread.get(thread as usize)?.get((count as usize).checked_sub(1)?).copied()
        };
        [find(Stamp { thread: step.thread, count: step.ordinal - 1 }), step.cause.and_then(find)]
            .into_iter()
            .flatten()
    }

    /// The steps that `step` could have come just before. It is step `index`, or waits after the last one.
    pub(super) fn races(&self, index: usize, step: &Step) -> Vec<usize> {
        let waits =
            step.touches.iter().find(|it| matches!(it.how, Use::Lock | Use::Share | Use::Take | Use::Await));
        let on_awaited = |other: usize| {
            self.steps[other].touches.iter().find(|touch| waits.is_some_and(|it| it.place == touch.place))
        };
        let is_needed = |other| self.enablers(step).any(|enabler| self.precedes(other, enabler));
        // A waiter cannot pass the step that freed it, so it races with the last one that found the way open.
        let passed = waits.and_then(|wait| {
            let users = (0..index).rev().filter_map(|other| Some((other, on_awaited(other)?)));
            users
                .take_while(|user| wait.how != Use::Await && !is_needed(user.0))
                .find(|user| is_open(wait.how, user.1))
        });
        let last = index.checked_sub(1).filter(|_| step.status == Status::Untried);
        let rivals = self.rivals_of(index).unwrap_or(last.as_slice());
        let free = rivals.iter().copied().filter(|&rival| on_awaited(rival).is_none());
        let is_direct = |&race: &usize| {
            let hides = |&other: &usize| other != race && self.precedes(race, other);
            let is_passed = on_awaited(race).is_some();
            !is_needed(race)
                && !rivals.iter().filter(|&&it| !is_passed || on_awaited(it).is_none()).any(hides)
        };
        free.chain(passed.map(|user| user.0)).filter(is_direct).collect()
    }

    /// A number for each step that stands for it and all that happens before it.
    pub fn fingerprints(&self) -> impl Iterator<Item = u64> {
        self.steps.iter().zip(self.clocks.chunks(self.width)).map(|(step, clock)| {
            let counts = (0..).zip(clock).filter(|(_, count)| **count > 0);
            counts.fold(step.thread.into(), |hash, (thread, &count): (u64, _)| {
                Rng::new(hash ^ thread << 32 ^ u64::from(count) << 8).next_u64()
            })
        })
    }

    /// The same for all executions that differ only in the order of independent steps.
    pub fn class(&self) -> u64 {
        self.fingerprints().fold(0, u64::wrapping_add)
    }

    /// The orderings that make a run begin with these steps, in the order of the steps that wait. `later`
    /// are the trace's threads that may have more events.
    pub fn orderings(&self, later: impl IntoIterator<Item = u32>) -> Vec<Constraint> {
        let order = |waiter: Stamp, awaited: Stamp| Constraint {
            thread: waiter.thread,
            at: waiter.count - 1,
            after: awaited.thread,
            count: awaited.count,
        };
        let mut orderings = Vec::new();
        // By the trace's thread: its last event, and the step that it was.
        let mut last = alloc::collections::BTreeMap::new();
        for (index, step) in self.steps.iter().enumerate() {
            let Some(event) = step.event else { continue };
            last.insert(event.thread, (event, index));
            let rivals = self.rivals_of(index).unwrap_or_default();
            let is_implied = |rival| {
                let others =
                    self.enablers(step).chain(rivals.iter().copied().filter(|&other| other != rival));
                let is_joined = step.touches.iter().any(|it| it.how == Use::Await)
                    && self.steps[rival].kind == Kind::Exit;
                // Steps that have no name cannot carry an ordering on.
                is_joined
                    || others.filter(|&it| self.steps[it].event.is_some()).any(|it| self.precedes(rival, it))
            };
            let awaited = rivals.iter().filter(|&&rival| !is_implied(rival));
            orderings.extend(awaited.filter_map(|&rival| Some(order(event, self.steps[rival].event?))));
        }
        let is_final =
            |index| last.values().all(|&(_, other)| other == index || !self.precedes(index, other));
        let finals: Vec<_> = last.values().filter(|own| is_final(own.1)).map(|own| own.0).collect();
        for thread in later {
            let own = last.get(&thread);
            if own.is_none_or(|own| !matches!(self.steps[own.1].kind, Kind::Exit | Kind::End)) {
                let next = Stamp { thread, count: own.map_or(0, |own| own.0.count) + 1 };
                orderings.extend(finals.iter().map(|&awaited| order(next, awaited)));
            }
        }
        orderings.retain(|ordering| ordering.thread != ordering.after);
        orderings
    }
}

/// Whether a step that waits as `how` says could have gone before `touch`.
fn is_open(how: Use, touch: &Touch) -> bool {
    match how {
        Use::Lock => touch.level == 0,
        Use::Share => touch.level >= 0,
        _ => touch.level > 0,
    }
}

/// Each cell keeps the steps that nothing has yet hidden: the step, its bytes, and whether it changed them.
fn note_touch(
    cells: &mut Cells<(usize, u8, bool)>,
    index: usize,
    steps: &[Step],
    touch: &Touch,
    rivals: &mut Vec<usize>,
) {
    let changes = touch.how.changes();
    cells.for_each_in(touch.place, |bytes, users| {
        users.retain_mut(|(other, theirs, changed)| {
            if bytes & *theirs != 0 && (changes || *changed) && rivals.last() != Some(other) {
                rivals.push(*other);
            }
            if changes || (!*changed && steps[*other].thread == steps[index].thread) {
                *theirs &= !bytes;
            }
            *theirs != 0
        });
        users.push((index, bytes, changes));
    });
}
