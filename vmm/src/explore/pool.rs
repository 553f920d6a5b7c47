//! Machines that each run one execution after another, from one queue of orders.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use irs_abi::bell::Transport;
use irs_abi::schedule::Caveat;
use irs_abi::search::{self, MONITOR};
use irs_sched::search::{Order, Steering};

use super::desk::{Desk, Report};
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
/// For so long we look for an execution in fibers before we sleep. To be woken takes about as long as one does.
const EAGERNESS: Duration = Duration::from_micros(400);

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
    desk: Desk,
    /// See [`Pool::replace_arguments`].
    arguments: Vec<u8>,
    /// How many machines wait in [`Shared::answer`].
    held: usize,
    failure: Option<Failure>,
    is_closed: bool,
}

/// A claim to an execution. Dropping it withdraws the order.
pub struct Ticket(Arc<Shared>, u64);

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn release_held(&self, state: &State) {
        if state.held > 0 {
            self.ordered.notify_all();
        }
    }

    /// For a machine that has rung.
    fn answer(&self, machine: usize, region: &Region) -> Option<Error> {
        let mut state = self.state();
        if let Err(error) = state.desk.attend(machine) {
            return Some(error);
        }
        self.reported.notify_one();
        // Under KVM this is the vCPU's own thread, and the guest would only spin.
        let holds_guest = region.header().transport.load(Relaxed) == Transport::PortWithHalt as u32;
        while holds_guest && state.desk.is_idle(machine) && !state.is_closed && interrupt::pending().is_none()
        {
            state.held += 1;
            state = self.ordered.wait_timeout(state, PATIENCE).unwrap_or_else(PoisonError::into_inner).0;
            state.held -= 1;
        }
        None
    }
}

impl Pool {
    /// Starts a machine. The region's settings must have been filled in.
    pub fn add(&mut self, session: Session, region: Arc<Region>) {
        let (shared, kill_switch, own) = (self.shared.clone(), session.plug.clone(), region.clone());
        let machine = shared.state().desk.add(region.clone());
        let thread = thread::spawn(move || {
            let (server, window) = (shared.clone(), own.clone());
            let answer = move || server.answer(machine, &window);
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
        self.shared.state().desk.appetite()
    }

    /// Whether so few orders wait that a machine may soon have none.
    pub(super) fn is_hungry(&self) -> bool {
        let desk = &self.shared.state().desk;
        desk.waiting() < desk.appetite() / 2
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
        let number = state.desk.place(words);
        self.shared.release_held(&state);
        Ticket(self.shared.clone(), number)
    }

    /// Waits for an execution, unless the machines have been serving for longer than `limit`.
    pub fn collect(&self, ticket: Ticket, limit: Option<Duration>) -> Result<Execution, Stop> {
        let mut state = self.shared.state();
        state.desk.hurry(ticket.1);
        let eager_until = Instant::now() + if state.desk.is_quick { EAGERNESS } else { Duration::ZERO };
        let Report { words, is_in_fibers } = loop {
            // It comes first, since a server does not ring for what it sends while we watch.
            state.desk.attend_all()?;
            self.shared.release_held(&state);
            if let Some(signal) = interrupt::pending() {
                return Err(Stop::Interrupted(signal));
            }
            if limit
                .zip(state.desk.serving.as_ref())
                .is_some_and(|(limit, (_, since))| since.elapsed() > limit)
            {
                return Err(Stop::OutOfTime);
            }
            if let Some(report) = state.desk.take_report(ticket.1) {
                break report;
            }
            if let Some(failure) = state.failure.take() {
                return Err(Stop::Failed(failure));
            }
            if Instant::now() < eager_until {
                self.watch_windows(&state.desk, eager_until);
            } else {
                state = self
                    .shared
                    .reported
                    .wait_timeout(state, PATIENCE)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0;
            }
        };
        drop(state);
        Ok(Execution::read(&words).ok_or(Error::Garbled)?.made_in_fibers(is_in_fibers))
    }

    /// Returns when a server has sent something, or at `end`. None rings meanwhile.
    fn watch_windows(&self, desk: &Desk, end: Instant) {
        let all = self.machines.iter().enumerate().filter(|(machine, _)| !desk.is_idle(*machine));
        let windows = all.map(|(_, (region, ..))| region.search_window());
        windows.clone().for_each(|window| window.watch(true));
        while !windows.clone().any(|window| window.is_turn_of(MONITOR)) && Instant::now() < end {
            thread::yield_now();
        }
        windows.for_each(|window| window.watch(false));
    }

    /// How long the machines have been serving.
    pub fn elapsed(&self) -> Duration {
        self.shared.state().desk.serving.as_ref().map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }

    pub fn symbols(&self) -> Option<Symbols> {
        self.shared.state().desk.serving.as_ref().map(|(region, _)| Symbols::of(region.schedule()))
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
        self.0.state().desk.withdraw(self.1);
    }
}
