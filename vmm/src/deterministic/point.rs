//! Points of a run that are worth a look, and how to get there.
//!
//! A look spoils the run, so each one has a replay of its own, which is untouched up to its point.

use irs_trace::machine::Preemption;

use super::tasks::{End, Tasks};
use super::tracer::Tracer;
use super::{Outcome, Run, Stop, Verdict};
use crate::machine::kvm::lockstep::{Breakpoints, Goal, Hit, Image};
use crate::session::Ending;

/// The signals by which a program's own fault ends it.
const CRASHES: [i32; 7] =
    [libc::SIGSEGV, libc::SIGABRT, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP, libc::SIGSYS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// Before the program's first instruction.
    Start,
    /// By its index in the plan.
    Preemption(usize),
    /// The end of a process, which was whole after this step.
    Death { process: u32, step: u64 },
    /// In lockstep, an arrival at a breakpoint.
    Hit(Hit),
    /// Where a run that the program did not end has stopped.
    Standstill,
}

/// The indices of the preemptions that happened, in their order. That is how people count them.
pub fn in_order(preemptions: &[Preemption]) -> Vec<usize> {
    let mut order: Vec<_> = (0..preemptions.len()).filter(|&index| preemptions[index].at.is_some()).collect();
    order.sort_by_key(|&index| preemptions[index].at);
    order
}

impl Point {
    /// `None` if the run passed.
    pub fn of_failure(outcome: &Outcome) -> Option<Self> {
        match outcome.ending {
            Ending::Exited(status) if !status.success() => culprit(&outcome.tasks),
            Ending::Verdict(Verdict::Deadlock) | Ending::TimedOut => Some(Self::Standstill),
            _ => None,
        }
    }
}

/// The last process to crash. If none did, we follow the failure down from the program: a script fails because the
/// last of its commands to fail did.
fn culprit(tasks: &Tasks) -> Option<Point> {
    let failed =
        |task: usize| tasks[task].end.filter(|end| end.is_last && end.status != 0).map(|end| (task, end));
    let own = tasks.all.first()?.process;
    let all = || (0..tasks.all.len()).filter_map(failed);
    let (top, top_end) = all().find(|&(task, _)| tasks[task].process == own)?;
    let last = |test: &dyn Fn(usize, End) -> bool| {
        all()
            .filter(|&(task, end)| end.rank <= top_end.rank && test(task, end))
            .max_by_key(|(_, end)| end.rank)
    };
    let (task, end) = last(&|_, end| CRASHES.contains(&(end.status & 0x7f))).unwrap_or_else(|| {
        let child = |&(parent, _): &(usize, End)| {
            let is_child = |task| parent_process(tasks, task) == Some(tasks[parent].process);
            last(&|task, end| is_child(task) && end.status & 0x7f == 0)
        };
        std::iter::successors(Some((top, top_end)), child)
            .take(tasks.all.len())
            .last()
            .unwrap_or((top, top_end))
    });
    // Threads that end with their process have its status.
    let process = tasks[task].process;
    let ends = tasks.all.iter().filter(|task| task.process == process).filter_map(|task| task.end);
    let step = ends.filter(|it| it.status == end.status && it.rank <= end.rank).map(|it| it.step).min()?;
    Some(Point::Death { process, step })
}

fn parent_process(tasks: &Tasks, task: usize) -> Option<u32> {
    let ancestors = std::iter::successors(Some(task), |&task| tasks[task].parent);
    ancestors.map(|ancestor| tasks[ancestor].process).find(|&process| process != tasks[task].process)
}

impl Run<'_> {
    /// Runs up to the point, or for a death up to the last step before it. Returns the task that it is about.
    pub fn approach(&mut self, point: Point) -> Result<usize, Stop> {
        if let Point::Hit(hit) = point
            && self.hits().is_none()
        {
            self.set_breakpoints(hit.image, &[], Goal::At(hit));
        }
        loop {
            let task = match point {
                Point::Hit(_) => self.hits().and_then(|[_, reached]| self.tasks.find(reached?.thread)),
                Point::Start => (!self.tasks.all.is_empty()).then_some(0),
                Point::Preemption(index) => {
                    self.scheduler.applied.iter().find(|it| it.preemption == index).map(|it| it.task)
                }
                Point::Death { step, .. } if self.steps < step => None,
                Point::Death { process, .. } => self.tasks.threads_of(process).first().copied(),
                Point::Standstill => {
                    let ending = self.run_to_end();
                    let is_stuck = matches!(ending, Ending::Verdict(Verdict::Deadlock) | Ending::TimedOut);
                    return self.tasks.last_to_run().filter(|_| is_stuck).ok_or(ending);
                }
            };
            match task {
                Some(task) => return Ok(task),
                None => self.step()?,
            }
        }
    }

    /// In lockstep, where they change nothing.
    pub fn set_breakpoints(&mut self, image: Image, addresses: &[u64], goal: Goal) {
        if let Some(mut turns) = self.executor.guest.lockstep() {
            turns.breakpoints = Some(Breakpoints::new(image, addresses, goal));
        }
    }

    /// The last that was passed and the one that was the goal, if there are such breakpoints.
    pub fn hits(&self) -> Option<[Option<Hit>; 2]> {
        self.executor.guest.lockstep()?.breakpoints.as_ref().map(|it| [it.last, it.reached])
    }

    /// Runs to the point and stops every task there. Returns the task that it is about, too.
    pub fn reach(&mut self, point: Point) -> Result<(Tracer, usize), Stop> {
        let mut task = self.approach(point)?;
        let mut tracer = Tracer::new(self, self.tasks[task].process);
        if matches!(point, Point::Death { .. }) {
            tracer.attach_quietly(self, &[])?;
            task = tracer.await_death(self)?;
        }
        tracer.freeze(self)?;
        Ok((tracer, task))
    }
}
