//! Machines that each run one execution after another, from one queue of orders.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use irs_abi::schedule::Caveat;
use irs_abi::search::{self, LOG_WORDS, MONITOR, SERVER, WINDOW_WORDS};
use irs_sched::search::{Order, Steering};
use rustix::thread::futex;

use super::{Error, Execution};
use crate::doubt::Doubt;
use crate::error::Failure;
use crate::monitor::doubts_in;
use crate::monitor::symbols::Symbols;
use crate::region::Region;
use crate::session::{Ending, KillSwitch, Session, interrupt};
use crate::toolchain::program;
use crate::trace_file::printable;

/// How often a sleeper looks for Ctrl-C and at the deadline.
const PATIENCE: Duration = Duration::from_millis(50);
/// A machine whose executions are in fibers gets up to so many orders at once.
const LARGEST_BATCH: usize = 16;

/// Why there are no more executions.
pub enum Stop {
    Interrupted(i32),
    OutOfTime,
    Failed(Failure),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error.into())
    }
}

#[derive(Default)]
pub struct Pool {
    shared: Arc<Shared>,
    machines: Vec<(Arc<Region>, KillSwitch, JoinHandle<()>)>,
    /// What was known before any execution.
    pub(crate) doubt_of_code: Option<Doubt>,
    unseen_libraries: OnceLock<Vec<String>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    ordered: Condvar,
    reported: Condvar,
}

#[derive(Default)]
struct State {
    issued: u64,
    /// See [`Pool::replace_arguments`].
    arguments: Vec<u8>,
    queue: VecDeque<Placed>,
    machines: usize,
    /// Whether the latest execution was in fibers.
    is_quick: bool,
    /// An entry for each ticket that someone holds: the report, and whether it is of fibers.
    reports: HashMap<u64, Option<(Vec<u64>, bool)>>,
    /// The region of a machine whose server is up, and since when one has been.
    serving: Option<(Arc<Region>, Instant)>,
    failure: Option<Failure>,
    is_closed: bool,
}

/// A ticket's number, and its order.
type Placed = (u64, Vec<u64>);

/// A claim to an execution. Dropping it withdraws the order.
pub struct Ticket(Arc<Shared>, u64);

/// One machine's half of the talk with its fork server.
#[derive(Default)]
struct Talk {
    /// The orders that the server has.
    batch: Vec<Placed>,
    report: Vec<u64>,
    /// What is left to send of them.
    order: Option<std::vec::IntoIter<u64>>,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Hands in the reports on a batch, and waits for the next.
    fn swap(&self, region: &Arc<Region>, batch: Vec<Placed>, reports: &[u64]) -> Option<Vec<Placed>> {
        let (mut state, mut batch) = (self.state(), batch.into_iter());
        state.serving.get_or_insert_with(|| (region.clone(), Instant::now()));
        for ((report, is_in_fibers), (ticket, _)) in search::frames(reports).zip(&mut batch) {
            state.is_quick = is_in_fibers;
            state.reports.entry(ticket).and_modify(|place| *place = Some((report.into(), is_in_fibers)));
        }
        for unanswered in batch.rev() {
            if state.reports.contains_key(&unanswered.0) {
                state.queue.push_front(unanswered);
            }
        }
        self.reported.notify_one();
        while !state.is_closed && interrupt::pending().is_none() {
            if !state.queue.is_empty() {
                return Some(state.take_batch());
            }
            state = self.ordered.wait_timeout(state, PATIENCE).unwrap_or_else(PoisonError::into_inner).0;
        }
        None
    }
}

impl State {
    /// Several orders must fit in one piece.
    fn take_batch(&mut self) -> Vec<Placed> {
        let share =
            if self.is_quick { self.queue.len().div_ceil(self.machines).min(LARGEST_BATCH) } else { 1 };
        let mut words = 0;
        let fits = |order: &&Placed| (words += 1 + order.1.len(), words < WINDOW_WORDS).1;
        let count = self.queue.iter().take(share).take_while(fits).count();
        self.queue.drain(..count.max(1)).collect()
    }
}

impl Talk {
    fn answer(&mut self, shared: &Shared, region: &Arc<Region>) -> Option<Error> {
        let window = region.search_window();
        if !window.is_turn_of(MONITOR) {
            return None;
        }
        if self.order.is_none() && window.receive(&mut self.report) {
            if !self.batch.is_empty() && search::frames(&self.report).next().is_none() {
                return Some(Error::Garbled);
            }
            self.batch = shared.swap(region, std::mem::take(&mut self.batch), &self.report)?;
            self.report.clear();
            let mut message = Vec::new();
            for (_, order) in &self.batch {
                message.push(order.len() as u64);
                message.extend(order);
            }
            self.order = Some(message.into_iter());
        }
        if self.report.len() > 2 * LOG_WORDS {
            return Some(Error::Garbled);
        }
        if window.send(&mut self.order.iter_mut().flatten(), SERVER) {
            self.order = None;
        }
        // Only a server on the host can be asleep here.
        let _ = futex::wake(&window.turn, futex::Flags::empty(), 1);
        None
    }
}

impl Pool {
    /// Starts a machine. The region's settings must have been filled in.
    pub fn add(&mut self, session: Session, region: Arc<Region>) {
        let (shared, kill_switch, own) = (self.shared.clone(), session.plug.clone(), region.clone());
        shared.state().machines += 1;
        let thread = thread::spawn(move || {
            let (talk, server, window) = (Mutex::new(Talk::default()), shared.clone(), own.clone());
            let answer = move || talk.lock().unwrap_or_else(PoisonError::into_inner).answer(&server, &window);
            let failure = match session.run(&own, answer).map(|outcome| outcome.ending) {
                Ok(Ending::Interrupted(_)) => return,
                Ok(Ending::Exited(_) | Ending::TimedOut) => Error::NotSearchable.into(),
                Ok(Ending::Verdict(error)) => error.into(),
                Ok(Ending::Panicked(failure) | Ending::Failed(failure)) | Err(failure) => failure,
            };
            shared.state().failure.get_or_insert(failure);
            shared.reported.notify_one();
        });
        self.machines.push((region, kill_switch, thread));
    }

    /// How many orders keep all machines busy.
    pub fn appetite(&self) -> usize {
        self.machines.len() * if self.shared.state().is_quick { 2 * LARGEST_BATCH } else { 2 }
    }

    /// Executions that are ordered from now on get these bytes in place of the text of the program's arguments.
    pub(crate) fn replace_arguments(&self, arguments: Vec<u8>) {
        self.shared.state().arguments = arguments;
    }

    pub fn order(&self, order: &Order) -> Ticket {
        self.steer(order, &Steering::default())
    }

    pub(crate) fn steer(&self, order: &Order, steering: &Steering) -> Ticket {
        let mut words = order.words();
        words.extend(steering.words());
        let mut state = self.shared.state();
        words.extend(search::arguments_as_words(&state.arguments));
        state.issued += 1;
        let number = state.issued;
        state.reports.insert(number, None);
        state.queue.push_back((number, words));
        self.shared.ordered.notify_one();
        Ticket(self.shared.clone(), number)
    }

    /// Waits for an execution, unless the machines have been serving for longer than `limit`.
    pub fn collect(&self, ticket: Ticket, limit: Option<Duration>) -> Result<Execution, Stop> {
        let mut state = self.shared.state();
        if let Some(place) = state.queue.iter().position(|order| order.0 == ticket.1) {
            state.queue.make_contiguous()[..=place].rotate_right(1);
        }
        let (report, is_in_fibers) = loop {
            if let Some(signal) = interrupt::pending() {
                return Err(Stop::Interrupted(signal));
            }
            if limit.zip(state.serving.as_ref()).is_some_and(|(limit, (_, since))| since.elapsed() > limit) {
                return Err(Stop::OutOfTime);
            }
            if let Some(report) = state.reports.get_mut(&ticket.1).and_then(Option::take) {
                break report;
            }
            if let Some(failure) = state.failure.take() {
                return Err(Stop::Failed(failure));
            }
            state =
                self.shared.reported.wait_timeout(state, PATIENCE).unwrap_or_else(PoisonError::into_inner).0;
        };
        drop(state);
        Ok(Execution::read(&report).ok_or(Error::Garbled)?.made_in_fibers(is_in_fibers))
    }

    /// How long the machines have been serving.
    pub fn elapsed(&self) -> Duration {
        self.shared.state().serving.as_ref().map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }

    pub fn symbols(&self) -> Option<Symbols> {
        self.shared.state().serving.as_ref().map(|(region, _)| Symbols::of(region.schedule()))
    }

    /// The names of the program's libraries whose synchronisation we do not see. A machine must have begun to serve.
    pub(crate) fn unseen_libraries(&self) -> &[String] {
        self.unseen_libraries.get_or_init(|| {
            let symbols = self.symbols();
            let unseen =
                symbols.iter().flat_map(Symbols::libraries).filter(|path| program::synchronises_unseen(path));
            unseen.map(|path| printable(&path.file_name().unwrap_or_default().to_string_lossy())).collect()
        })
    }

    /// The first doubt of each kind, over all machines that have begun to serve.
    pub(crate) fn doubts(&self) -> Vec<Doubt> {
        let regions = self.machines.iter().map(|(region, ..)| region);
        let serving = regions.filter(|region| region.schedule().status.loaded.load(Relaxed) != 0);
        let mut doubts = Vec::from_iter(self.doubt_of_code.clone());
        for doubt in serving.flat_map(|region| doubts_in(region, &[])) {
            if doubts.iter().all(|earlier| earlier.kind != doubt.kind) {
                doubts.push(doubt);
            }
        }
        doubts
    }

    pub(crate) fn has_doubts(&self) -> bool {
        self.doubt_of_code.is_some()
            || self.machines.iter().any(|(region, ..)| region.oversight().causes.load(Relaxed) != 0)
    }

    pub(crate) fn has_met_timers(&self) -> bool {
        self.machines.iter().any(|(region, ..)| region.oversight().had_timers.load(Relaxed) != 0)
    }

    pub fn has_met(&self, caveat: Caveat) -> bool {
        let bits = self.machines.iter().map(|(region, ..)| region.schedule().status.caveats.load(Relaxed));
        bits.into_iter().any(|bits| bits >> caveat as u32 & 1 != 0)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.state().is_closed = true;
        self.shared.ordered.notify_all();
        self.machines.iter().for_each(|(_, kill_switch, _)| kill_switch.pull());
        // A thread that panicked has said so itself.
        self.machines.drain(..).for_each(|(.., thread)| drop(thread.join()));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.reports.remove(&self.1);
        state.queue.retain(|order| order.0 != self.1);
    }
}
