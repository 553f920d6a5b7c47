//! Tells the user what is wrong with a trace, where, and how to mend it.

use std::io;

use irs_trace::{Heading, Problem, Step};

use super::{abridge, excerpt, printable};
use crate::error::Diagnose;

const LISTED_STEPS: usize = 32;
const LISTED_TRACES: usize = 100;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the trace {name}")]
    Unreadable { name: String, source: io::Error },
    #[error("{place}: {}", printable(&.problem.to_string()))]
    Invalid { place: String, problem: Box<Problem>, details: Vec<String> },
}

impl Error {
    pub(super) fn invalid(name: &str, text: &str, error: &irs_trace::Error) -> Self {
        let place = error.origin().map_or_else(|| name.into(), |origin| excerpt::place(name, origin));
        let mut details: Vec<_> =
            error.origin().into_iter().flat_map(|at| excerpt::underlined(text, at)).collect();
        details.extend(match error.problem() {
            Problem::Cycle(steps) => {
                let describe = |Step { constraint, origin }: &Step| {
                    let citation = origin.as_ref().map(|origin| excerpt::citation(name, text, origin));
                    format!("{constraint}: {}", citation.unwrap_or_default())
                };
                abridge(steps.iter().map(describe), steps.len(), LISTED_STEPS)
            }
            Problem::SeveralTraces(found) | Problem::NoSuchTrace { found, .. } => {
                let describe = |(index, Heading { line, title }): (usize, &Heading)| {
                    format!("{index}: line {line}  {}", printable(title)).trim_end().into()
                };
                abridge((1..).zip(found).map(describe), found.len(), LISTED_TRACES)
            }
            _ => Vec::new(),
        });
        Self::Invalid { place, problem: Box::new(error.problem().clone()), details }
    }
}

impl Diagnose for Error {
    fn details(&self) -> Vec<String> {
        match self {
            Self::Unreadable { .. } => Vec::new(),
            Self::Invalid { details, .. } => details.clone(),
        }
    }

    fn help(&self) -> Option<String> {
        let Self::Invalid { problem, .. } = self else { return None };
        let help = match **problem {
            Problem::NoTrace => "a trace looks like {(1,[1:1]),(2,[3:2])}, and {} constrains nothing",
            Problem::SeveralTraces(_) | Problem::NoSuchTrace { .. } => "choose one with --trace-index N",
            Problem::StrayEntry => "move it between `{` and `}`, or put `#` at the start of its line",
            Problem::NewerVersion(_) => "use a newer irs-vmm, or record the trace again with this one",
            Problem::UnevenWidth { .. } => "every clock has one count for each thread; 0 waits for nothing",
            Problem::Cycle(_) => "remove or loosen one of these orderings",
            Problem::Undirected => "write `digraph`, and `a -> b` for a that completes before b starts",
            Problem::MissingAttribute { .. } => "a node names its event as in [tid=0, count=3], both from 0",
            _ => return None,
        };
        Some(help.into())
    }
}
