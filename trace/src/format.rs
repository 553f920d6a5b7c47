//! Reads a trace in whichever form it has.

use crate::{Error, Trace, dot, outline, vc};

/// The forms in which a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    VectorClock,
    Graphviz,
}

/// Reads and checks trace `index` of `text`, counting from 1, or else its only trace.
pub fn parse(text: &str, index: Option<usize>) -> Result<(Trace, Format), Error> {
    let section = outline::select(text, index, dot::skip_graph)?;
    let trace = match section.format {
        Format::VectorClock => vc::read(text, &section)?,
        Format::Graphviz => dot::read(text, section.start)?,
    };
    Ok((trace, section.format))
}
