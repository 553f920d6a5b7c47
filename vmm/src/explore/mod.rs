//! `irs-vmm explore`: running a program under one schedule after another, until one fails.
//!
//! The [`Pool`] runs executions. The [`Search`] decides which, [`shrink`] cuts a failure down to the
//! orderings that matter, and [`Relaxer`] writes the traces that are known to be safe.

mod background;
mod describe;
mod desk;
mod execution;
mod pool;
pub(crate) mod races;
mod relax;
mod sampler;
mod search;
mod seeded;
mod shrink;
mod stacks;
mod time;
mod verdict;

use std::io;
use std::path::PathBuf;

pub use self::describe::Describer;
pub use self::execution::{Execution, Symptom};
pub use self::pool::{Pool, Stop};
pub use self::relax::Relaxer;
pub use self::search::{Found, Method, Model, Search, Settings};
pub use self::seeded::Shard;
pub(crate) use self::shrink::{Effort, shrink_with_loads};
pub use self::shrink::{Shrunk, shrink};
pub(crate) use self::stacks::Stacks;
pub(crate) use self::verdict::Verdict;
pub use self::verdict::{classes_if_complete, verdict};
use crate::error::Diagnose;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the program ended before the search could take it over")]
    NotSearchable,
    #[error("an execution's log makes no sense; the program may have overwritten the runtime's memory")]
    Garbled,
    #[error("cannot write {path}")]
    Write { path: PathBuf, source: io::Error },
    #[error("{0} already holds relaxed traces")]
    AlreadyRelaxed(PathBuf),
    #[error("the execution's orderings make no trace: {0}")]
    Orderings(irs_trace::Error),
    #[error("{0}")]
    Usage(&'static str),
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        let help = match self {
            Self::NotSearchable => "only a dynamically linked program can be searched",
            Self::AlreadyRelaxed(_) => "they may be of another program; remove them, or name another folder",
            _ => return None,
        };
        Some(help.into())
    }
}

fn trace_of(orderings: &[irs_trace::Constraint]) -> Result<irs_trace::Trace, Error> {
    let threads = orderings.iter().map(|it| it.thread.max(it.after)).max().unwrap_or(0);
    Ok(irs_trace::Trace::new(threads, orderings.into())
        .map_err(Error::Orderings)?
        .with_format(irs_trace::FORMAT_VERSION))
}
