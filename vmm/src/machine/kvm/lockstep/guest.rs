//! A running guest: one confined thread runs all its vCPUs, while the owner's watches the time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use irs_sched::Rng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::turns::{Pulse, Turns};
use crate::error::Failure;
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::kick::Kicker;
use crate::machine::kvm::seccomp;
use crate::machine::repeating::{Exit, Watch};

/// A vCPU that has made no exit for this long is brought out, to see whether it spins. The period grows by a quarter
/// each time, so that a long computation is seldom disturbed.
const FIRST_PERIOD: Duration = Duration::from_micros(500);
const LONGEST_PERIOD: Duration = Duration::from_millis(10);
/// A disturbed one is also brought out while it is busy, at random periods of up to this many microseconds.
const DISTURBED_PERIOD: u64 = 4000;

struct Shared {
    turns: Mutex<Turns>,
    pulse: Pulse,
    kicker: Kicker,
}

/// Between calls of [`Self::run`] it stands still.
pub struct Guest {
    /// Whether to bring the vCPU out again and again, wherever it is.
    pub is_disturbed: bool,
    chance: Rng,
    shared: Arc<Shared>,
    orders: Option<Sender<bool>>,
    exits: Receiver<Result<Exit, Error>>,
    thread: Option<JoinHandle<()>>,
}

impl Guest {
    pub(super) fn new(turns: Turns) -> Result<Self, Error> {
        let shared =
            Arc::new(Shared { turns: Mutex::new(turns), pulse: Pulse::default(), kicker: Kicker::default() });
        let ((orders, take_orders), (tell, exits), own) = (mpsc::channel(), mpsc::channel(), shared.clone());
        let serve = move || {
            let served = own.kicker.attach_thread(|| {
                seccomp::confine()?;
                take_orders.iter().for_each(|is_attentive| {
                    let exit = own.turns().run(is_attentive, &own.pulse);
                    let _ = tell.send(exit);
                });
                Ok(())
            });
            let _ = served.map_err(|error| tell.send(Err(error)));
        };
        let thread =
            thread::Builder::new().name("vcpus".into()).spawn(serve).to("start the vCPUs' thread")?;
        Ok(Self {
            is_disturbed: false,
            chance: Rng::new(0),
            shared,
            orders: Some(orders),
            exits,
            thread: Some(thread),
        })
    }

    pub fn turns(&self) -> MutexGuard<'_, Turns> {
        self.shared.turns()
    }

    /// Lets the guest run until its next hypercall, or if we are attentive, until there is something to decide.
    pub fn run(&mut self, is_attentive: bool, watch: &mut Watch) -> Result<Exit, Failure> {
        let Shared { pulse, kicker, .. } = &*self.shared;
        pulse.must_return.store(is_over(watch), Relaxed);
        let _ = self.orders.as_ref().map(|orders| orders.send(is_attentive));
        let (mut period, mut seen) = (FIRST_PERIOD, pulse.exits.load(Relaxed));
        let exit = loop {
            if self.is_disturbed {
                period = Duration::from_micros(self.chance.below(DISTURBED_PERIOD));
            }
            match self.exits.recv_timeout(period) {
                Ok(exit) => break exit,
                Err(RecvTimeoutError::Disconnected) => {
                    break Err(Error::UnexpectedExit("its thread ended".into()));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            pulse.must_return.fetch_or(is_over(watch), Relaxed);
            let exits = pulse.exits.load(Relaxed);
            let is_quiet = std::mem::replace(&mut seen, exits) == exits;
            period = if is_quiet { LONGEST_PERIOD.min(period + period / 4) } else { FIRST_PERIOD };
            // One that comes just before the vCPU enters the guest is lost, and the next makes up for it.
            if is_quiet || self.is_disturbed {
                kicker.kick();
            }
        };
        (watch.console)(&std::mem::take(&mut self.turns().vcpus.printed));
        Ok(exit?)
    }
}

impl Shared {
    fn turns(&self) -> MutexGuard<'_, Turns> {
        self.turns.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.orders = None;
        // A panic there has been printed already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn is_over(watch: &Watch) -> bool {
    let interrupts = &mut [PollFd::new(&watch.interrupts, PollFlags::IN)];
    watch.until.is_some_and(|until| Instant::now() >= until)
        || poll(interrupts, Some(&Timespec::default())) == Ok(1)
}
