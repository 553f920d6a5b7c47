//! A copy of what the shared page says of each thread.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use irs_abi::schedule::{Activity, Mode, Page};
use irs_sched::Thread;
use irs_trace::{MAX_EVENTS, MAX_THREADS};

pub fn highest(page: &Page) -> Thread {
    page.status.highest.load(Relaxed).min(MAX_THREADS)
}

/// A thread of the trace.
#[derive(Clone, Copy, Default)]
pub struct Clock {
    /// Since the last `reset_clock`.
    pub count: u64,
    pub total: u64,
    /// The highest count that any one trace reached.
    pub peak: u64,
    pub checksum: u32,
    pub started: bool,
    pub ended: bool,
}

/// A thread of the program.
#[derive(Clone)]
pub struct Worker {
    pub number: Thread,
    /// Its number in the trace, or 0.
    pub role: Thread,
    pub activity: Activity,
    pub other: Thread,
    pub subject: u64,
    /// Return addresses, innermost first.
    pub frames: Vec<u64>,
    pub other_site: u64,
}

pub struct Threads {
    /// `None` if no process had threads or events.
    pub mode: Option<Mode>,
    /// From thread 1.
    pub clocks: Vec<Clock>,
    pub workers: Vec<Worker>,
    /// The number of each role's latest player.
    players: HashMap<Thread, Thread>,
}

impl Threads {
    pub fn read(page: &Page) -> Self {
        let has_owner = page.status.owner.load(Relaxed) != 0;
        let mode = Mode::from_code(page.status.mode.load(Relaxed).into()).filter(|_| has_owner);
        let slots = || page.slots[1..=highest(page) as usize].iter();
        let mut clocks: Vec<_> = slots()
            .map(|slot| {
                let [count, earlier, peak] =
                    [&slot.count, &slot.earlier, &slot.peak].map(|it| it.load(Relaxed).min(MAX_EVENTS));
                Clock {
                    count,
                    total: (earlier + count).min(MAX_EVENTS),
                    peak: peak.max(count),
                    checksum: slot.checksum.load(Relaxed),
                    started: slot.thread.load(Relaxed) != 0,
                    ended: slot.ended.load(Relaxed) != 0,
                }
            })
            .collect();
        clocks.truncate(clocks.iter().rposition(|clock| clock.started).map_or(0, |last| last + 1));

        let created = page.status.created.load(Relaxed);
        let workers = (1..=created).zip(slots()).map(|(number, slot)| {
            let waiting = &slot.waiting;
            let stack = page.stacks.iter().find(|stack| stack.thread.load(Relaxed) == u64::from(number));
            let callers = stack.into_iter().flat_map(|stack| &stack.frames);
            let frames = [&waiting.site].into_iter().chain(callers).map(|frame| frame.load(Relaxed));
            Worker {
                number,
                role: waiting.role.load(Relaxed),
                activity: Activity::from_code(waiting.activity.load(Relaxed).into())
                    .unwrap_or(Activity::Running),
                other: waiting.other.load(Relaxed),
                subject: waiting.subject.load(Relaxed),
                frames: frames.filter(|&frame| frame != 0).collect(),
                other_site: waiting.other_site.load(Relaxed),
            }
        });
        let workers: Vec<_> = workers.collect();
        let players = workers.iter().filter(|it| it.role != 0).map(|it| (it.role, it.number)).collect();
        Self { mode, clocks, workers, players }
    }

    pub fn clock(&self, role: Thread) -> Clock {
        self.clocks.get((role as usize).wrapping_sub(1)).copied().unwrap_or_default()
    }

    pub fn worker(&self, number: Thread) -> Option<&Worker> {
        self.workers.get((number as usize).wrapping_sub(1))
    }

    /// The thread that plays `role` now, or did last.
    pub fn player(&self, role: Thread) -> Option<&Worker> {
        self.worker(*self.players.get(&role)?)
    }

    /// The thread that `worker` waits for, if it is one thread.
    pub fn blocker(&self, worker: &Worker) -> Option<&Worker> {
        match worker.activity {
            Activity::Gate => self.player(worker.other),
            Activity::Mutex | Activity::RwLock | Activity::Join => self.worker(worker.other),
            _ => None,
        }
    }

    /// `first`, the thread that it waits for, and so on until the chain ends or meets itself.
    pub fn chain<'a>(&'a self, first: &'a Worker) -> Vec<&'a Worker> {
        let mut seen = vec![false; self.workers.len() + 1];
        std::iter::successors(Some(first), |worker| self.blocker(worker))
            .take_while(|worker| !std::mem::replace(&mut seen[worker.number as usize], true))
            .collect()
    }
}
