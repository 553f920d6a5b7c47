//! `irs-vmm explore --series`: short searches of one program under one list of arguments after another, in one guest.
//!
//! `irs-vmm test` writes a [`Request`] to each line of standard input, and reads an [`Answer`] from each line of output.

use std::io::{self, Write};
use std::time::Duration;

use super::Options;
use crate::error::Failure;
use crate::explore::{Stop, classes_if_complete};
use crate::session;
use crate::suite::series::{Answer, Finding, Request};

const MOST_GRACE: Duration = Duration::from_secs(1);

pub fn serve(options: &Options) -> Result<u8, Failure> {
    if options.starts_on_machine() {
        return Ok(0);
    }
    let (mut settings, inherited) = options.settings()?;
    let machines = options.start_machines(&mut settings, Vec::new(), inherited)?;
    let pool = &machines.pool;
    for line in io::stdin().lines() {
        let request = line.and_then(|line| Ok(serde_json::from_str(&line)?));
        let Request { arguments, runs, time, lone_threads } = request.map_err(session::Error::Host)?;
        pool.replace_arguments(arguments.into());
        let (mut settings, _) = options.settings()?;
        let start = pool.elapsed();
        let deadline = time.map(|time| start.saturating_add(time));
        // A run that is cut off costs us the guest. One that is known to end gets the time to.
        let grace = if runs > 1 { time.unwrap_or_default().min(MOST_GRACE) } else { Duration::ZERO };
        (settings.runs, settings.timeout) = (runs, deadline.map(|deadline| deadline.saturating_add(grace)));
        let has_time = || deadline.is_none_or(|deadline| pool.elapsed() < deadline);

        let mut search = options.search(&machines, settings);
        search.lone_threads = lone_threads;
        let finding = match search.run_while(|search| has_time() && !search.is_out_of_its_depth()) {
            Err(Stop::Failed(_) | Stop::Interrupted(_)) => Finding::Unclear,
            _ if search.is_out_of_its_depth() || search.was_cut_short => Finding::Unclear,
            _ if search.failures > 0 => Finding::Failed,
            Err(Stop::OutOfTime) => Finding::OutOfTime,
            Ok(()) if search.wants_samples() && classes_if_complete(&search).is_some() => {
                Finding::VerifiedSoFar
            }
            Ok(()) if search.is_lone || classes_if_complete(&search).is_some() => Finding::Verified,
            Ok(()) => Finding::Passed,
        };
        let answer = serde_json::json!(Answer {
            finding,
            executions: search.runs,
            time: pool.elapsed().saturating_sub(start)
        });
        writeln!(io::stdout(), "{answer}").map_err(session::Error::Host)?;
    }
    Ok(0)
}
