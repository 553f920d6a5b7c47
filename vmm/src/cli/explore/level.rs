//! Whether a search is of one process's threads or of the machine.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::Options;
use crate::cli::guest::Accel;
use crate::cli::machine::explore as machine;
use crate::deterministic::search::Settings;
use crate::error::Failure;
use crate::explore::{Model, Shard};
use crate::machine::qemu;
use crate::tool;
use crate::toolchain::program::{self, Kind};
use crate::toolchain::sanitizer;

impl Options {
    pub(super) fn starts_on_machine(&self) -> bool {
        let name = &self.command[0];
        let is_path = name.as_bytes().contains(&b'/');
        let program =
            if is_path { Some(PathBuf::from(name)) } else { tool::in_path(name).into_iter().next() };
        let program = program.filter(|program| program.is_file());
        match program.as_ref().and_then(|program| program::classify(program).ok()) {
            _ if self.policy.is_some() => true,
            Some(Kind::Static | Kind::Go) => self.leaves_the_choice(),
            Some(Kind::Script) => self.may_turn_to_machine(),
            _ => program.is_some_and(|program| sanitizer::is_in(&program)) && self.may_turn_to_machine(),
        }
    }

    /// Whether a search that could be of threads may be of the machine instead.
    pub(super) fn may_turn_to_machine(&self) -> bool {
        self.leaves_the_choice() && qemu::locate().is_ok()
    }

    fn leaves_the_choice(&self) -> bool {
        let is_of_threads = [&self.relax, &self.trace, &self.classes].iter().any(|option| option.is_some());
        let has_qemu = matches!(self.guest.accel, Accel::Auto | Accel::Qemu);
        self.strategy.is_none()
            && self.model != Some(Model::C11)
            && !is_of_threads
            && !self.fail_on_race
            && has_qemu
    }

    pub(super) fn search_machine(&self, input: &[u8]) -> Result<u8, Failure> {
        let settings = Settings {
            seed: self.seed,
            shard: self.shard.unwrap_or(Shard { number: 1, of: 1 }),
            runs: self.runs.unwrap_or(machine::USUAL_RUNS),
            jobs: self.jobs,
            keeps_going: self.keep_going,
            run_timeout: Duration::from_secs(self.run_timeout.into()),
            deadline: None,
        };
        let (command, guest, reporter) = (&self.command, &self.guest, self.reporter);
        let (record, report, shrink_timeout) =
            (self.record.as_ref(), self.report.as_ref(), self.shrink_timeout);
        machine::run(&machine::Options {
            command,
            guest,
            settings,
            input,
            record,
            shrink_timeout,
            report,
            reporter,
        })
    }
}
