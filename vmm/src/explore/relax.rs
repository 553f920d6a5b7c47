//! Iterative relaxed scheduling: ever looser traces, each of which admits only what has been verified.
//!
//! When DPOR has covered every execution that begins with some steps, and none of them failed, a trace that
//! forces that beginning is safe. The shorter the beginning, the more is left free.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use irs_sched::search::{History, Subtree};

use super::{Error, Execution, Stop, trace_of};
use crate::text_output;

const PREFIX: &str = "relaxed-";

pub struct Relaxer {
    folder: PathBuf,
    roles: BTreeSet<u32>,
    /// The fingerprints of each failing execution's steps.
    failures: Vec<HashSet<u64>>,
    written: u64,
    /// The last trace, and the classes that the search found under it.
    pub loosest: Option<(PathBuf, u64)>,
}

impl Relaxer {
    pub fn new(folder: &Path) -> Result<Self, Error> {
        let entries = fs::create_dir_all(folder).and_then(|()| fs::read_dir(folder));
        let entries = entries.map_err(|source| Error::Write { path: folder.into(), source })?;
        if entries.flatten().any(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)) {
            return Err(Error::AlreadyRelaxed(folder.into()));
        }
        Ok(Self {
            folder: folder.into(),
            roles: BTreeSet::new(),
            failures: Vec::new(),
            written: 0,
            loosest: None,
        })
    }

    /// Takes in execution number `run`, and the subtree that it has completed.
    pub fn take(
        &mut self,
        execution: &Execution,
        failed: bool,
        subtree: Option<Subtree>,
        run: u64,
    ) -> Result<(), Stop> {
        self.roles.extend(execution.roles());
        if failed {
            self.failures.push(History::new(&execution.log.steps).fingerprints().collect());
        }
        let is_looser =
            |subtree: &Subtree| subtree.classes > self.loosest.as_ref().map_or(0, |loosest| loosest.1);
        let Some(Subtree { steps, classes }) = subtree.filter(is_looser) else { return Ok(()) };
        let history = History::new(&steps);
        // A failure elsewhere in the tree may be equivalent to one that begins with these steps.
        let beginning: Vec<_> = history.fingerprints().collect();
        if self.failures.iter().any(|failure| beginning.iter().all(|step| failure.contains(step))) {
            return Ok(());
        }
        let trace = trace_of(&history.orderings(self.roles.iter().copied()))?;
        self.written += 1;
        let path = self.folder.join(format!("{PREFIX}{:04}.vc", self.written));
        text_output::write(&path, |out| {
            writeln!(out, "# Safe: it admits only classes of schedule that passed in runs 1 to {run}.")?;
            trace.write_vc(out)
        })
        .map_err(|error| Stop::Failed(error.into()))?;
        self.loosest = Some((path, classes));
        Ok(())
    }
}
