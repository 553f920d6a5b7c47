//! The Graphviz form.

use irs_trace::parse;

use crate::{read, refusal};

const NODES: &str = "a [tid=0, count=0]; b [tid=1, count=0]; c [tid=2, count=4];";

fn graph(statements: &str) -> String {
    format!("digraph G {{ {NODES}\n{statements} }}")
}

#[test]
fn the_whole_grammar_gives_the_same_chain() {
    for text in [
        graph("a -> b; b -> c"),
        graph("a->b->c [tid=9, label=\"x -> y }\\\"\"][color=red]"),
        graph("\"a\":p:ne -> <b>:s /* a -> c */ // c -> a\n# c -> a\n\"\\\nb\" -> \"\" + \"c\""),
        graph("subgraph s { b } a -> subgraph s {} -> { c c }"),
        graph(
            "rankdir=LR; GRAPH [a=b]; Edge [tid=7]; legend [label=<<b>{\"</b>>]; subgraph { { a -> b } b -> c }",
        ),
        "A title\nSTRICT DiGraph \"my {graph}\" { -1 -> 2.5 -> \u{e9}
            -1 [tid=\"0\"; count=\" 0\"] 2.5 [\"tid\"=1 count=0] \u{e9} [tid=5] [tid=2, count=4,] } The end."
            .into(),
        "digraph { node [count=0, tid=0]; subgraph s { node [tid=1] } a; subgraph s { b }
            { node [tid=2, count=4]; a; c } a -> b -> c }"
            .into(),
    ] {
        assert_eq!(read(&text), [(2, 0, 1, 1), (3, 4, 2, 1)], "{text}");
    }
}

#[test]
fn an_arrow_between_sets_joins_every_pair() {
    for statement in ["{a b} -> c", "a, b -> c", "subgraph s {a} subgraph s {b} -> c"] {
        assert_eq!(read(&graph(statement)), [(3, 4, 1, 1), (3, 4, 2, 1)]);
    }
}

#[test]
fn edges_within_a_thread_add_nothing() {
    assert_eq!(read(&graph("d [tid=0, count=3]; a -> d")), []);
    assert_eq!(read("digraph G {}"), []);
}

#[test]
fn only_a_graph_that_chains_every_event_tells_how_long_its_threads_are() {
    let length = |rest: &str| {
        let text = format!("digraph {{ node [tid=0]; a [count=0]; b [count=1]; c [count=2]; {rest} }}");
        parse(&text, None).unwrap().0.length_of(1)
    };
    assert_eq!(length("a -> b -> c"), Some(3));
    assert_eq!(length("a -> b; a -> b; a -> c"), None);
    assert_eq!(length("a -> b -> c; partial=true"), None);
}

#[test]
fn mistakes_are_named_and_placed() {
    for (statements, message) in [
        ("a -> z", "line 2, column 6: node `z` has no `tid` attribute"),
        ("z [tid=1]", "line 2, column 1: node `z` has no `count` attribute"),
        ("z [tid=-1, count=0]", "line 2, column 8: expected a whole number from 0, found `-1`"),
        ("z [tid=32767, count=0]", "line 2, column 8: a trace may not have more than 32767 threads"),
        ("a -- b", "line 2, column 3: an undirected graph"),
        ("a -> ;", "line 2, column 6: expected a node, found `;`"),
        ("a [label=\"x]", "line 2, column 10: this string is never closed"),
        ("a -> b -> a", "line 2, column 6: the orderings form a cycle"),
        ("d [tid=0, count=3]; d -> a", "line 2, column 21: the orderings form a cycle"),
        ("{", "line 2, column 4: expected a statement or `}`, but the text ends"),
    ] {
        let found = refusal(&graph(statements));
        assert!(found.starts_with(message), "{statements}: {found}");
    }
    assert!(refusal("graph G { a -- b }").starts_with("line 1, column 1: an undirected graph"));
}
