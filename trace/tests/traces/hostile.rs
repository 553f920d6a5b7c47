//! Damaged and oversized input.

use irs_trace::{MAX_NESTING, MAX_TRACES, Problem, parse};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::recordings::VERSION_1;
use crate::{model, problem, read};

const GRAPH: &str = r#"strict digraph "g" { node [count=0]; a [tid=0, note="x\"y"]; subgraph s { b [tid=1] }
    c [tid=2, label=<<i>c</i>>]; a:p -> subgraph s {} -> c; /* end */ }"#;
const DAMAGE: &str = "{}()[]<>\"\\#/*@:,-=09x \r\n\u{a0}\u{1f980}";
const SPARSE: &str = "Title\n{(1@1,[2@1,3@1]), // one\n(2@2,[1@3])}";

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, ..model::seeded() })]

    #[test]
    fn damage_gives_a_usable_trace_or_a_placed_error(
        sample in select(&[VERSION_1, GRAPH, SPARSE][..]),
        edits in vec((any::<Index>(), 0..3usize, select(Vec::from_iter(DAMAGE.chars()))), 1..4),
    ) {
        let mut characters: Vec<char> = sample.chars().collect();
        for (place, removed, inserted) in edits {
            let start = place.index(characters.len() - 2);
            characters.splice(start..start + removed, [inserted]);
        }
        let text = String::from_iter(characters);
        match parse(&text, None) {
            Ok((trace, _)) => {
                let mut written = String::new();
                trace.write_vc(&mut written).unwrap();
                prop_assert_eq!(parse(&written, None).unwrap().0.not_implied_by(&trace), []);
                prop_assert_eq!(trace.not_implied_by(&parse(&written, None).unwrap().0), []);
            }
            Err(error) => prop_assert!(error.origin().is_none_or(|origin| text.get(origin.span.clone()).is_some())),
        }
    }
}

#[test]
fn each_limit_is_refused_by_name() {
    let nested = |depth| format!("digraph {{{}{}}}", "{".repeat(depth), "}".repeat(depth));
    assert_eq!(read(&nested(MAX_NESTING)), []);
    assert_eq!(problem(&nested(1_000_000)), Problem::TooDeep);
    assert_eq!(problem(&format!("{{(1,[0{}])}}", ":0".repeat(1_000_000))), Problem::TooManyThreads);
    assert_eq!(problem(&"{}".repeat(MAX_TRACES + 1)), Problem::TooManyTraces);
    let nodes: String = (0..20_000).map(|node| format!("{node} ")).collect();
    assert_eq!(problem(&format!("digraph {{ {{{nodes}}} -> {{{nodes}}} }}")), Problem::TooMuchFanOut);
}

/// Each of these would take hours if a look ahead cost as much as the text behind or before it.
#[test]
fn prose_that_nearly_starts_a_trace_is_skipped_in_linear_time() {
    for piece in ["x{/*", "(1/*", "(99999999999999999999999", "digraph /*\n"] {
        assert!(parse(&piece.repeat(100_000), None).is_err());
    }
}
