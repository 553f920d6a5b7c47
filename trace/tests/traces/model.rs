//! Random runs, and the meaning of constraints worked out by brute force.

use std::collections::BTreeSet;

use irs_trace::{Constraint, Event};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A width, and the constraints of a run in which each event waits for a few that have completed.
pub fn runs(most_threads: u32, most_events: usize) -> impl Strategy<Value = (u32, Vec<Constraint>)> {
    (2..=most_threads).prop_flat_map(move |threads| {
        let event = (1..=threads, vec((1..=threads, 0..4u64), 0..4));
        vec(event, 0..most_events).prop_map(move |events| {
            let mut clocks = vec![0u64; threads as usize + 1];
            let mut constraints = Vec::new();
            for (thread, awaited) in events {
                for (after, age) in awaited {
                    let count = clocks[after as usize].saturating_sub(age);
                    constraints.push(Constraint { thread, at: clocks[thread as usize], after, count });
                }
                clocks[thread as usize] += 1;
            }
            constraints.retain(|constraint| constraint.count > 0 && constraint.after != constraint.thread);
            (threads, constraints)
        })
    })
}

/// Whether `first` must complete before `second` starts.
pub fn orders(constraints: &[Constraint], first: Event, second: Event) -> bool {
    let mut before = BTreeSet::new();
    let mut pending = vec![second];
    while let Some(Event { thread, number }) = pending.pop() {
        let met =
            constraints.iter().filter(|constraint| constraint.thread == thread && constraint.at < number);
        pending.extend(met.map(Constraint::awaited).filter(|&event| before.insert(event)));
    }
    before.iter().any(|event| event.thread == first.thread && event.number >= first.number)
}

pub fn implies(constraints: &[Constraint], constraint: &Constraint) -> bool {
    orders(constraints, constraint.awaited(), constraint.waiter())
}

pub fn reduction(constraints: &[Constraint]) -> Vec<Constraint> {
    let mut kept = constraints.to_vec();
    for index in (0..kept.len()).rev() {
        let candidate = kept.remove(index);
        if !implies(&kept, &candidate) {
            kept.push(candidate);
        }
    }
    kept
}
