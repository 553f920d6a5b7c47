//! What the monitor can tell a debugger of a program that is stopped.

use irs_abi::schedule::Activity;
use irs_sched::Thread;

use super::explain::Explainer;
use super::symbols::Symbols;
use super::threads::Threads;
use super::{Monitor, Verdict};
use crate::error::Failure;

impl Monitor {
    fn with_explainer<R>(&self, ask: impl FnOnce(&Explainer) -> R) -> R {
        let (page, state) = (self.region.schedule(), self.state());
        let trace = state.schedule.trace.as_ref();
        ask(&Explainer { threads: &Threads::read(page), symbols: Symbols::of(page), trace })
    }

    /// A count for each thread of the trace.
    pub fn clocks(&self) -> Vec<u64> {
        Threads::read(self.region.schedule()).clocks.iter().map(|clock| clock.total).collect()
    }

    pub fn waits(&self) -> Vec<String> {
        self.with_explainer(|explainer| {
            explainer.threads.workers.iter().map(|it| explainer.line(it)).collect()
        })
    }

    /// A thread's clock, and what it waits for.
    pub fn state_of(&self, thread: Thread) -> String {
        self.with_explainer(|explainer| {
            let Some(worker) = explainer.threads.worker(thread) else {
                return if thread == 1 || thread > irs_trace::MAX_THREADS {
                    "no events"
                } else {
                    "not yet created"
                }
                .into();
            };
            // gdb shows the place itself.
            let worker = &super::threads::Worker { frames: Vec::new(), ..worker.clone() };
            let clock = format!("clock {}", explainer.threads.clock(worker.role).total);
            match worker.activity {
                Activity::Running if worker.role != 0 => {
                    format!("{clock}; thread {} is running", worker.role)
                }
                _ if worker.role != 0 => format!("{clock}; {}", explainer.line(worker)),
                _ => explainer.line(worker),
            }
        })
    }

    pub fn explain(&self, verdict: &Verdict) -> String {
        self.with_explainer(|explainer| match verdict {
            Verdict::Stuck(culprit) => Failure::from(explainer.stuck(*culprit)).to_string(),
            Verdict::Departed(role, how) => Failure::from(explainer.departed(*role, *how)).to_string(),
            Verdict::Failed(failure) => failure.to_string(),
        })
    }
}
