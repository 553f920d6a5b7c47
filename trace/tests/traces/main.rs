//! The crate through its public interface.

mod graphs;
mod hostile;
mod model;
mod orders;
mod recordings;
mod vector_clocks;

use irs_trace::{Constraint, Problem};

/// Thread, at, after and count.
type Tuple = (u32, u64, u32, u64);

fn tuples(constraints: &[Constraint]) -> Vec<Tuple> {
    let mut tuples: Vec<_> = constraints.iter().map(|c| (c.thread, c.at, c.after, c.count)).collect();
    tuples.sort_unstable();
    tuples
}

#[track_caller]
fn read(text: &str) -> Vec<Tuple> {
    match irs_trace::parse(text, None) {
        Ok((trace, _)) => tuples(trace.constraints()),
        Err(error) => panic!("{error}, in {text:?}"),
    }
}

#[track_caller]
fn refusal(text: &str) -> String {
    irs_trace::parse(text, None).expect_err(text).to_string()
}

#[track_caller]
fn problem(text: &str) -> Problem {
    irs_trace::parse(text, None).expect_err(text).problem().clone()
}
