//! Cycles, reduction and comparison, against brute force.

use irs_trace::{Constraint, MAX_THREADS, Problem, Reducer, Trace};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::model::{self, runs};
use crate::tuples;

fn streamed(mut constraints: Vec<Constraint>) -> Vec<Constraint> {
    Reducer::new().retain(&mut constraints);
    constraints
}

proptest! {
    #![proptest_config(model::seeded())]

    #[test]
    fn a_trace_is_refused_just_when_it_has_a_cycle(raw in vec((1..5u32, 0..5u64, 1..5u32, 1..5u64), 0..6)) {
        let constraints: Vec<_> =
            raw.into_iter().map(|(thread, at, after, count)| Constraint { thread, at, after, count }).collect();
        let cyclic = constraints.iter().any(|c| model::orders(&constraints, c.waiter(), c.waiter()));
        let result = Trace::new(4, constraints);
        prop_assert_eq!(result.is_err(), cyclic);
        if let Err(error) = result {
            let Problem::Cycle(steps) = error.problem() else { panic!("{error}") };
            for (step, next) in steps.iter().zip(steps.iter().cycle().skip(1)) {
                prop_assert_eq!(step.constraint.after, next.constraint.thread);
                prop_assert!(step.constraint.count > next.constraint.at);
            }
        }
    }

    #[test]
    fn both_reductions_are_exact_for_small_runs((threads, constraints) in runs(6, 40)) {
        let expected = tuples(&model::reduction(&constraints));
        let trace = Trace::new(threads, constraints.clone()).unwrap();
        prop_assert_eq!(&tuples(trace.reduced().constraints()), &expected);
        prop_assert_eq!(&tuples(&streamed(constraints)), &expected);
    }

    #[test]
    fn a_reducer_that_forgets_loses_no_ordering(
        (threads, constraints) in prop_oneof![runs(200, 1500), runs(3, 400)],
    ) {
        let mut reducer = Reducer::new();
        let singly = constraints.iter().copied().filter(|&constraint| reducer.keep(constraint)).collect();
        let whole = Trace::new(threads, constraints.clone()).unwrap();
        for kept in [singly, streamed(constraints)] {
            prop_assert_eq!(whole.not_implied_by(&Trace::new(threads, kept).unwrap()), []);
        }
    }

    #[test]
    fn comparison_finds_what_the_other_trace_lacks((wide, a) in runs(4, 20), (other_wide, b) in runs(4, 30)) {
        let lacking: Vec<_> = a.iter().copied().filter(|constraint| !model::implies(&b, constraint)).collect();
        let found = Trace::new(wide, a).unwrap().not_implied_by(&Trace::new(other_wide, b).unwrap());
        prop_assert!(found.iter().all(|constraint| lacking.contains(constraint)));
        prop_assert!(lacking.iter().all(|constraint| model::implies(&found, constraint)));
    }

    #[test]
    fn the_order_survives_both_forms((threads, constraints) in runs(24, 60)) {
        let trace = Trace::new(threads, constraints).unwrap().reduced();
        let (mut vc, mut dot) = (String::new(), String::new());
        trace.write_vc(&mut vc).unwrap();
        trace.write_dot(&mut dot).unwrap();
        prop_assert_eq!(crate::read(&vc), tuples(trace.constraints()));
        prop_assert_eq!(crate::read(&dot), tuples(trace.constraints()));
        let graph = irs_trace::parse(&dot, None).unwrap().0;
        prop_assert_eq!((graph.threads(), graph.length_of(1)), (threads, None));
    }
}

#[test]
fn a_wait_for_an_event_older_than_the_history_does_not_borrow_from_newer_ones() {
    let mut reducer = Reducer::new();
    for at in 0..1000 {
        assert!(reducer.keep(Constraint { thread: 1, at, after: 2, count: at + 1 }));
    }
    assert!(reducer.keep(Constraint { thread: 3, at: 0, after: 1, count: 5 }));
    assert!(reducer.keep(Constraint { thread: 3, at: 1, after: 2, count: 6 }));
}

#[test]
fn a_chain_through_every_thread_is_walked_without_recursion() {
    let link = |thread| Constraint { thread, at: 0, after: thread % MAX_THREADS + 1, count: 1 };
    let chain = Trace::new(MAX_THREADS, (1..MAX_THREADS).map(link).collect()).unwrap();
    assert_eq!(chain.reduced().constraints(), chain.constraints());
    let ring = Trace::new(MAX_THREADS, (1..=MAX_THREADS).map(link).collect()).unwrap_err();
    assert!(matches!(ring.problem(), Problem::Cycle(steps) if steps.len() == MAX_THREADS as usize));
}

#[test]
fn horizons_reach_every_waiting_and_awaited_event() {
    let trace = irs_trace::parse_vc("{(1,[2:7:0:0]), (3,[1:0:4:0])}").unwrap();
    assert_eq!(trace.horizons(), [3, 7, 5, 0]);
}
