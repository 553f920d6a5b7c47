//! Our own VMM.

mod host;

pub use host::{Host, probe};
