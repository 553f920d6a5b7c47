//! A compiled plan says what its trace says.

#![cfg(test)]

use std::collections::BTreeSet;

use irs_sched::plan::{Plan, compile};
use irs_trace::{Constraint, Trace};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_wait_and_every_awaited_count_is_a_stop(edges in prop::collection::vec((1..5_u32, 1..5_u32, 0..40_u32, 0..3_u64), 0..40)) {
        // Waiting only for lower threads makes no cycle.
        let constraints = edges.into_iter().filter(|edge| edge.1 < edge.0);
        let constraints = constraints.map(|(thread, after, bits, extra)| Constraint { thread, after, at: (1 << bits) - 1, count: (1 << bits) + extra });
        let trace = Trace::new(4, constraints.collect()).unwrap();
        let bytes = compile(&trace);
        let plan = Plan::new(&bytes);

        let (mut waits, mut awaited) = (Vec::new(), BTreeSet::new());
        for thread in 1..=5 {
            let mut cursor = plan.start(thread);
            while cursor.at != u64::MAX {
                let stop = plan.stop(cursor);
                prop_assert!(cursor.is_hand_off() && cursor.has_waits() != stop.waits.is_empty());
                awaited.extend(stop.awaited.then_some((thread, cursor.at)));
                waits.extend(stop.waits.map(|need| Constraint { thread, at: cursor.at, after: need.thread, count: need.count }));
                cursor = plan.advance(cursor);
            }
        }
        prop_assert_eq!(&waits[..], trace.constraints());
        prop_assert_eq!(awaited, waits.iter().map(|wait| (wait.after, wait.count)).collect());
    }
}
