//! The Graphviz form: a `digraph` whose nodes have `tid` and `count` attributes.

mod graph;
mod lexer;
mod parser;
mod writer;

pub(crate) use lexer::skip_graph;

use crate::cursor::Cursor;
use crate::{Error, Trace};

/// Reads the graph that begins at `start`.
pub(crate) fn read(text: &str, start: usize) -> Result<Trace, Error> {
    parser::parse(Cursor::new(text, start))?.into_trace(text)
}
