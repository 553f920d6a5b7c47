//! Why a trace is refused.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crate::origin::Span;
use crate::{
    Constraint, FORMAT_VERSION, MAX_BYTES, MAX_CONSTRAINTS, MAX_EVENTS, MAX_FAN_OUT, MAX_NESTING,
    MAX_THREADS, MAX_TRACES, Origin,
};

/// A problem and, if the trace came from text, its place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<(Problem, Option<Origin>)>);

impl Error {
    pub(crate) fn new(problem: Problem, origin: Option<Origin>) -> Self {
        Self(Box::new((problem, origin)))
    }

    pub(crate) fn in_text(problem: Problem, text: &str, span: Span) -> Self {
        Self::new(problem, Some(Origin::in_text(text, span)))
    }

    pub fn problem(&self) -> &Problem {
        &self.0.0
    }

    pub fn origin(&self) -> Option<&Origin> {
        self.0.1.as_ref()
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::new(problem, None)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Origin { line, column, .. }) = self.origin() {
            write!(out, "line {line}, column {column}: ")?;
        }
        self.problem().fmt(out)
    }
}

impl core::error::Error for Error {}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("this is binary data, not text")]
    NotText,
    #[error("there is no trace here: expected `{{` or `digraph`")]
    NoTrace,
    #[error("expected {expected}, found `{found}`")]
    Unexpected { expected: &'static str, found: String },
    #[error("expected {expected}, but the text ends; it may have been cut off")]
    CutOff { expected: &'static str },
    #[error("this {0} is never closed")]
    Unclosed(&'static str),
    #[error("this entry stands outside the braces")]
    StrayEntry,
    #[error("there are {} traces here", .0.len())]
    SeveralTraces(Vec<Heading>),
    #[error("there is no trace {index} among the {} here", .found.len())]
    NoSuchTrace { index: usize, found: Vec<Heading> },
    #[error("this is a Graphviz trace, but only the vector-clock form is read here")]
    GraphNotAccepted,
    #[error("the trace has format version {0}, and this release reads up to version {FORMAT_VERSION}")]
    NewerVersion(u64),
    #[error("the recording's header has no `{0}` line")]
    MissingField(&'static str),
    #[error("uneven clock widths: this clock has width {found}, but the trace has width {expected}")]
    UnevenWidth { expected: u32, found: u64 },
    #[error("thread {thread} is out of range: threads count from 1 to {threads}")]
    ThreadOutOfRange { thread: u64, threads: u32 },
    #[error("the orderings form a cycle, so no run can follow them")]
    Cycle(Vec<Step>),
    #[error("an undirected graph or edge orders nothing")]
    Undirected,
    #[error("node `{node}` has no `{attribute}` attribute")]
    MissingAttribute { node: String, attribute: &'static str },
    #[error("the number is too large")]
    NumberTooLarge,
    #[error("a clock may not exceed {MAX_EVENTS}")]
    ClockTooLarge,
    #[error("a trace may not have more than {MAX_THREADS} threads")]
    TooManyThreads,
    #[error("a trace may not have more than {MAX_CONSTRAINTS} {0}")]
    TooMany(&'static str),
    #[error("a file may not hold more than {MAX_TRACES} traces")]
    TooManyTraces,
    #[error("a trace may not be longer than {} GiB", MAX_BYTES >> 30)]
    TooLong,
    #[error("subgraphs may not nest more than {MAX_NESTING} deep")]
    TooDeep,
    #[error("arrows between sets of nodes may not stand for more than {MAX_FAN_OUT} edges")]
    TooMuchFanOut,
}

/// One wait of a cycle. It waits for the thread of the next step, and the last for that of the first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub constraint: Constraint,
    pub origin: Option<Origin>,
}

/// One of several traces in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heading {
    /// The line on which the trace starts.
    pub line: u32,
    /// The last words above it, if any.
    pub title: String,
}
