//! Gives the vCPUs their turns. Whatever happens to the guest happens here, between two of its stops.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use irs_abi::lockstep::Call;
use irs_abi::machine::priority;
use irs_sched::Rng;
use irs_sched::vcpus::{Lockstep, State};
use irs_trace::Trace;

use super::board::{Answer, Board, Field, Interrupt, Stop, Word};
use super::breakpoints::Breakpoints;
use super::clock::{self, Clock};
use super::marks::MOST_OWN_CONSTRAINTS;
use super::pages::{self, Pages};
use super::spin::{Look, Spins};
use super::threads::Threads;
use super::vcpus::{Pause, Vcpus};
use crate::machine::Stopped;
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::repeating::{Event, Exit};

/// How much of the host's CPU time a thread may take without a stop: while others could run or a timer is set, while
/// others only sleep, and once the run is no longer sure to repeat.
const PATIENCE: Duration = Duration::from_secs(3);
const LONG_PATIENCE: Duration = Duration::from_secs(60);
const NO_PATIENCE: Duration = Duration::from_millis(5);

const MOST_TRACE_BYTES: usize = 64 << 20;
/// Between two looks of the owner. A time slice has a few thousand.
const MOST_EVENTS: usize = 1 << 22;

/// What the owner's thread shares with the one that runs the vCPUs.
#[derive(Default)]
pub struct Pulse {
    pub must_return: AtomicBool,
    pub exits: AtomicU64,
}

pub struct Turns {
    pub clock: Clock,
    pub threads: Threads,
    pub rule: Lockstep,
    /// Of every stop, with its time, vCPU, thread and place.
    pub checksum: u64,
    /// A bit for each vCPU that has run code of the program.
    pub used_vcpus: u32,
    /// The first thread that was interrupted at a moment of the host's choosing.
    pub forced: Option<u32>,
    pub breakpoints: Option<Breakpoints>,
    pub(super) vcpus: Vcpus,
    pub(super) board: Board,
    is_impatient: bool,
    spins: Spins,
    /// By thread: the state in which it last spun.
    last_spins: HashMap<u32, blake3::Hash>,
    /// Those that have been interrupted, and are to let others have their vCPU.
    interrupted: HashSet<u32>,
    stops: u64,
}

impl Turns {
    pub(super) fn new(vcpus: Vcpus, board: Board, rule: Lockstep) -> Self {
        Self {
            clock: Clock::new(board.clone(), rule.states.len()),
            threads: Threads::default(),
            rule,
            checksum: 0,
            used_vcpus: 0,
            forced: None,
            is_impatient: false,
            vcpus,
            board,
            spins: Spins::default(),
            last_spins: HashMap::new(),
            interrupted: HashSet::new(),
            stops: 0,
            breakpoints: None,
        }
    }

    pub fn enforce(&mut self, trace: &Trace) {
        self.threads.marks.give(trace);
        self.board.set(Word::HasTrace, 1);
    }

    /// From here on a thread may be interrupted anywhere, as a debugger needs.
    pub fn stop_repeating(&mut self) {
        self.is_impatient = true;
        self.breakpoints
            .take()
            .into_iter()
            .for_each(|mut breakpoints| breakpoints.lift(&self.vcpus.vm.memory));
    }

    /// While it is on, the executor's sleep ends.
    pub fn set_doorbell(&mut self, is_on: bool) {
        self.board.set(Word::Doorbell, is_on.into());
        if is_on {
            self.board.raise(0, Interrupt::Doorbell);
        }
    }

    /// Runs until a hypercall. If the owner `is_attentive`, then also until it has something to decide.
    pub(super) fn run(&mut self, is_attentive: bool, pulse: &Pulse) -> Result<Exit, Error> {
        while !pulse.must_return.load(Relaxed) {
            self.settle();
            let Some(vcpu) = self.rule.pick(|vcpu| self.board.field(vcpu, Field::Pending) != 0) else {
                if is_attentive {
                    return Ok(self.attention(true));
                }
                self.clock.skip(0);
                continue;
            };
            if matches!(self.rule.states[vcpu], State::Ready(_))
                && self.board.field(vcpu, Field::Pending) == 0
            {
                if is_attentive && (self.threads.is_urgent || self.clock.has_rung()) {
                    return Ok(self.attention(false));
                } else if !self.let_return(vcpu)? {
                    continue;
                }
            }
            self.rule.states[vcpu] = State::Busy;
            if let Some(exit) = self.run_to_stop(vcpu, pulse)? {
                return Ok(exit);
            }
        }
        Ok(Exit::Nothing)
    }

    /// Raises what is due, and takes held threads off their vCPUs.
    fn settle(&mut self) {
        // A vCPU that is busy may have been stopped by the host, or be in a hypercall. It has no stop to go by.
        if self.rule.states[self.rule.current] == State::Busy {
            return;
        }
        self.clock.expire();
        if self.vcpus.take_console_interrupt() {
            self.board.raise(0, Interrupt::Console);
        }
        if std::mem::take(&mut self.threads.has_released) {
            self.board.raise(self.rule.current, Interrupt::Release);
        }
        for (vcpu, state) in self.rule.states.iter_mut().enumerate() {
            let State::Ready(thread) = *state else { continue };
            let answer = match self.interrupted.remove(&thread) {
                _ if self.threads.is_held(thread) => Answer::Hold,
                true => Answer::Yield,
                false => continue,
            };
            self.board.set_field(vcpu, Field::Answer, answer as u64);
            *state = State::Busy;
        }
    }

    fn attention(&mut self, is_idle: bool) -> Exit {
        let time = self.clock.now();
        self.threads.switch(time);
        self.threads.events.extend(is_idle.then_some(Event::Switch { thread: 0, time }));
        Exit::Attention { is_idle }
    }

    /// Returns false if the thread has come from a call, which may change whose turn it is.
    fn let_return(&mut self, vcpu: usize) -> Result<bool, Error> {
        let Some(Stop::Return { thread, site, call, .. }) = self.board.stop(vcpu) else { return Ok(true) };
        self.threads.run(thread, self.clock.now());
        if let Some(call) = call {
            self.board.take_call(vcpu);
            if call[0] as i64 == libc::SYS_sched_yield {
                self.clock.pass(clock::YIELD);
            } else if call[0] == Call::InitializeTrace as u64 {
                self.adopt_trace(vcpu, thread, call[1])?;
            }
            self.threads.call(thread, call, site, self.clock.now());
            return Ok(false);
        }
        self.used_vcpus |= u32::from(self.rule.priority(thread).is_some()) << vcpu;
        self.clock.give_budget();
        self.clock.pass(clock::ENTRY);
        let (image, vm) = (self.threads.image(self.threads.process_of(thread)), &self.vcpus.vm);
        if let Some(breakpoints) = self.breakpoints.as_mut().filter(|it| it.image == image) {
            breakpoints.begin_turn(thread, self.stops);
            breakpoints.plant(&vm.vcpus[vcpu], &vm.memory, &self.board, None)?;
        }
        Ok(true)
    }

    fn adopt_trace(&mut self, vcpu: usize, thread: u32, address: u64) -> Result<(), Error> {
        let vm = &self.vcpus.vm;
        let pages = Pages { memory: &vm.memory, cr3: vm.vcpus[vcpu].get_sregs().to("read a trace")?.cr3 };
        let text = pages.read_string(address, MOST_TRACE_BYTES);
        let text =
            text.ok_or_else(|| Error::OwnTrace(format!("the limit is {} MiB", MOST_TRACE_BYTES >> 20)))?;
        let trace = irs_trace::parse_vc(&String::from_utf8_lossy(&text));
        let trace =
            trace.map_err(|error| Error::OwnTrace(error.to_string().replace(char::is_control, "?")))?;
        let has_room = self.threads.marks.adopt(self.threads.process_of(thread), &trace);
        has_room
            .then_some(())
            .ok_or_else(|| Error::OwnTrace(format!("the limit is {MOST_OWN_CONSTRAINTS} orderings")))
    }

    /// A hash of each page of RAM that is not all zeroes, by its address.
    pub fn hash_memory(&self) -> Vec<(u64, blake3::Hash)> {
        pages::hash_each(&self.vcpus.vm.ram)
    }

    fn run_to_stop(&mut self, vcpu: usize, pulse: &Pulse) -> Result<Option<Exit>, Error> {
        while !pulse.must_return.load(Relaxed) {
            let pause = self.vcpus.run(vcpu)?;
            if !matches!(pause, Pause::Signalled) {
                pulse.exits.fetch_add(1, Relaxed);
            }
            match pause {
                Pause::Stop => return self.take_stop(vcpu).map(|()| None),
                Pause::Rings(bell) => return Ok(Some(Exit::Hypercall(bell))),
                Pause::Resets => return Ok(Some(Exit::Stopped(Stopped::Reset))),
                Pause::Signalled => self.look_for_spin(vcpu)?,
                Pause::Announces(address) if self.board.address == 0 => {
                    self.board = Board::at(&self.vcpus.vm.ram, address).unwrap_or_else(Board::absent);
                    self.clock = Clock::new(self.board.clone(), self.rule.states.len());
                }
                Pause::Traps => self.serve_breakpoint(vcpu)?,
                Pause::Served | Pause::Announces(_) => {}
            }
        }
        Ok(None)
    }

    fn serve_breakpoint(&mut self, vcpu: usize) -> Result<(), Error> {
        let (Some(breakpoints), vm) = (&mut self.breakpoints, &mut self.vcpus.vm) else { return Ok(()) };
        breakpoints.serve(&mut vm.vcpus[vcpu], &vm.memory, &self.board)?;
        self.threads.is_urgent |= breakpoints.reached.is_some();
        Ok(())
    }

    fn take_stop(&mut self, vcpu: usize) -> Result<(), Error> {
        if self.threads.events.len() > MOST_EVENTS {
            return Err(Error::UnexpectedExit("too many events in a row".into()));
        }
        self.stops += 1;
        self.breakpoints.iter_mut().for_each(|breakpoints| breakpoints.lift(&self.vcpus.vm.memory));
        self.spins.notice_stop();
        self.clock.charge_points();
        let stop = self.board.stop(vcpu);
        let (thread, site) =
            if let Some(Stop::Return { thread, site, .. }) = stop { (thread, site) } else { (0, 0) };
        let words = [self.clock.now(), vcpu as u64, self.board.field(vcpu, Field::Why), thread.into(), site];
        self.checksum = words.into_iter().fold(self.checksum, |sum, word| Rng::stream(sum, word).next_u64());
        self.rule.states[vcpu] = state_at(stop);
        match stop {
            Some(Stop::Relax) => self.clock.pass(clock::RELAX),
            Some(Stop::Start { thread, process, parent }) if self.rule.priority(parent).is_some() => {
                // Until the owner has seen to it.
                self.rule.set_priority(thread, priority::PREEMPTED);
                self.threads.add(thread, process, self.stops);
                self.threads.tell(Event::Start { thread, process, parent });
            }
            Some(Stop::End { thread, status }) => {
                self.forget(thread);
                self.threads.switch(self.clock.now());
                self.threads.tell(Event::End { thread, status: Some(status) });
            }
            Some(Stop::Name { thread, name, before_exec }) => {
                // A thread that is not its process's first takes that one's id.
                let former = before_exec.filter(|&former| former != thread);
                if let Some((former, priority)) = former.and_then(|it| Some((it, self.rule.priority(it)?))) {
                    self.forget(former);
                    self.rule.set_priority(thread, priority);
                }
                if before_exec.is_some() {
                    self.threads.begin_program(thread, self.stops);
                }
                self.threads.switch(self.clock.now());
                self.threads.tell(Event::name(thread, &name, before_exec.is_some()));
            }
            _ => {}
        }
        for other in 0..self.rule.states.len() {
            if self.rule.states[other] == State::Off && self.vcpus.has_started(other)? {
                self.rule.states[other] = State::Busy;
            }
        }
        Ok(())
    }

    fn forget(&mut self, thread: u32) {
        self.rule.forget(thread);
        self.threads.forget(thread);
        self.last_spins.remove(&thread);
        self.interrupted.remove(&thread);
    }

    fn look_for_spin(&mut self, vcpu: usize) -> Result<(), Error> {
        let Some(Stop::Return { thread, has_company, .. }) = self.board.stop(vcpu) else { return Ok(()) };
        let could_run = |state: &State| matches!(state, State::Ready(_) | State::Waiting);
        let is_awaited = has_company
            || self.rule.states.iter().any(could_run)
            || self.board.get(Word::Timers) != 0
            || self.clock.has_alarm();
        let patience = match () {
            // Each hit takes a while.
            () if self.breakpoints.is_some() => Some(LONG_PATIENCE),
            () if self.is_impatient || is_awaited && self.forced.is_some() => Some(NO_PATIENCE),
            () if is_awaited => Some(PATIENCE),
            // One may wait for a timer in the kernel's wheel, or for input.
            () => (self.threads.count() > 1).then_some(LONG_PATIENCE),
        };
        let vm = &mut self.vcpus.vm;
        let look = self.spins.look(&mut vm.vcpus[vcpu], &vm.memory, &self.board, patience)?;
        match look {
            Look::Running => return Ok(()),
            // Since its last spin, others have had their turns and changed nothing. So it waits for a timer.
            Look::Spin(state) if self.last_spins.insert(thread, state) == Some(state) => self.clock.skip(0),
            Look::Spin(_) => self.clock.pass(clock::YIELD),
            Look::Forced => {
                self.forced = self.forced.or((!self.is_impatient).then_some(thread));
                self.clock.skip(0);
            }
        }
        self.interrupted.extend(has_company.then_some(thread));
        self.threads.tell(Event::Yield { thread });
        Ok(())
    }
}

pub fn state_at(stop: Option<Stop>) -> State {
    match stop {
        Some(Stop::Relax) => State::Waiting,
        Some(Stop::Idle) => State::Idle,
        Some(Stop::Return { thread, .. }) => State::Ready(thread),
        _ => State::Busy,
    }
}
