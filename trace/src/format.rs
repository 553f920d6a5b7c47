//! Reads a trace in whichever form it has.

/// The forms in which a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    VectorClock,
    Graphviz,
}
