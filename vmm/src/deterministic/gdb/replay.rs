//! The one replay that gdb is looking at, and the moves from it to the next.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use gdbstub::common::Tid;
use irs_trace::machine::{Ending as Recorded, Recording};

use crate::debug::Auxiliary;
use crate::deterministic::places::Places;
use crate::deterministic::point::Point;
use crate::deterministic::tracer::{Halt, Tracer};
use crate::deterministic::{Machine, Run, Setup, Stop, Verdict, recorded_ending};
use crate::gdb::registers::{RIP, Registers};
use crate::machine::kvm::lockstep::{Goal, Hit, Image};
use crate::region::Region;
use crate::session::Ending;

/// The `si_code` of the trap that `int3` raises.
const BY_INT3: i32 = libc::SI_KERNEL;

/// What gdb wants of the next move.
#[derive(Default)]
pub struct Order {
    pub stepping: Option<u32>,
    pub is_alone: bool,
    pub is_backwards: bool,
}

/// Threads are named by their ids in the guest.
pub enum Arrival {
    Breakpoint(u32),
    Stepped(u32),
    Interrupted(u32),
    /// The process is about to end, maybe by a signal, or the guest stands still.
    Failure(u32, Option<u8>),
    Over(Recorded),
    /// There is no going further back.
    Beginning(u32),
}

pub struct Replay<'a> {
    pub run: Run<'a>,
    pub tracer: Tracer,
    pub recording: &'a Recording,
    pub failure: Option<Point>,
    /// Where on the recorded run we are, unless we have left it.
    pub point: Option<Point>,
    pub breakpoints: Vec<u64>,
    pub program: PathBuf,
    pub auxiliary: Auxiliary,
    /// gdb has changed registers or memory.
    pub is_edited: bool,
    /// gdb knows each by its position here, from 1. The first is the one that the point is about.
    threads: Vec<u32>,
    focus: usize,
    /// The last point at which we were on the recorded run, the process's program there, and how many moves we have made
    /// since.
    anchor: (Point, Option<Image>),
    moves: u32,
    /// Nothing can follow but the end.
    is_at_end: bool,
    /// All breakpoints that this replay has had. A thread may report one after it has gone.
    former_breakpoints: BTreeSet<u64>,
    machine: &'a Machine,
    region: &'a Region,
}

impl<'a> Replay<'a> {
    pub fn new(
        machine: &'a Machine,
        recording: &'a Recording,
        failure: Option<Point>,
        region: &'a Region,
    ) -> Result<Self, Stop> {
        let point = failure.unwrap_or(Point::Start);
        let mut run = machine.start(region, Setup::replay(recording))?;
        let (tracer, focus) = run.reach(point)?;
        let mut this = Self {
            run,
            tracer,
            recording,
            failure,
            point: Some(point),
            breakpoints: Vec::new(),
            program: PathBuf::new(),
            auxiliary: Auxiliary::default(),
            is_edited: false,
            threads: Vec::new(),
            focus,
            anchor: (point, None),
            moves: 0,
            is_at_end: failure.is_some(),
            former_breakpoints: BTreeSet::new(),
            machine,
            region,
        };
        this.look_at(focus).map(|()| this)
    }

    pub fn go_to(&mut self, point: Point) -> Result<(), Stop> {
        self.restart()?;
        let (tracer, focus) = self.run.reach(point)?;
        (self.tracer, self.point, self.is_at_end) = (tracer, Some(point), Some(point) == self.failure);
        self.look_at(focus)
    }

    fn restart(&mut self) -> Result<(), Stop> {
        self.run.kill();
        self.run = self.machine.start(self.region, Setup::replay(self.recording))?;
        (self.is_edited, self.former_breakpoints) = (false, BTreeSet::new());
        Ok(())
    }

    /// Makes the task gdb's thread 1, and its process the one that gdb sees.
    pub fn look_at(&mut self, task: usize) -> Result<(), Stop> {
        (self.focus, self.tracer.process) = (task, self.run.tasks[task].process);
        self.threads = vec![self.run.tasks[task].thread];
        self.drop_anchor();
        self.program = OsString::from_vec(self.tracer.program(&mut self.run)?).into();
        self.auxiliary = Auxiliary(self.tracer.read_file(&mut self.run, "auxv")?);
        self.run.take_output();
        self.list_threads();
        Ok(())
    }

    fn drop_anchor(&mut self) {
        let image = self.run.executor.guest.lockstep().map(|turns| turns.threads.image(self.tracer.process));
        if let Some(point) = self.point {
            (self.anchor, self.moves) = ((point, image), 0);
        }
    }

    pub fn can_go_back(&self) -> bool {
        self.anchor.1.is_some()
    }

    /// Those that gdb can look at.
    pub fn list_threads(&mut self) -> Vec<Tid> {
        let threads = self
            .run
            .tasks
            .threads_of(self.tracer.process)
            .into_iter()
            .map(|task| self.run.tasks[task].thread);
        let halted: Vec<_> = threads.filter(|thread| self.tracer.halted.contains_key(thread)).collect();
        let unknown: Vec<_> = halted.iter().filter(|thread| !self.threads.contains(thread)).collect();
        self.threads.extend(unknown);
        self.threads.iter().filter(|thread| halted.contains(thread)).map(|&thread| self.tid(thread)).collect()
    }

    pub fn tid(&self, thread: u32) -> Tid {
        Tid::MIN.saturating_add(self.threads.iter().position(|&known| known == thread).unwrap_or(0))
    }

    pub fn thread(&self, tid: Tid) -> u32 {
        self.threads.get(tid.get() - 1).copied().unwrap_or(0)
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        self.run.take_output()
    }

    pub fn describe(&mut self) -> Result<String, Stop> {
        let task = self.run.tasks[self.focus].clone();
        let place =
            Places::of(&mut self.run, &self.tracer)?.place(&mut self.run, &self.tracer, task.thread)?;
        let what = match (self.point, self.tracer.halted.get(&task.thread)) {
            (_, Some(Halt::Ending(status))) if status & 0x7f != 0 => format!("gets signal {}", status & 0x7f),
            (_, Some(Halt::Ending(status))) => format!("exits with status {}", status >> 8),
            (Some(Point::Start), _) => "starts".into(),
            (Some(Point::Preemption(_)), _) => "is preempted".into(),
            _ if self.is_at_end => "was the last to run, and stands".into(),
            _ => "is".into(),
        };
        Ok(format!("{task} {what}{}", place.map(|place| format!(" at {place}")).unwrap_or_default()))
    }

    /// Whether this move is the one that leaves the recorded run. gdb's own breakpoints, in the loader, do not count.
    pub fn would_leave(&mut self, order: &Order) -> Result<bool, Stop> {
        if self.point.is_none() || self.is_at_end || order.is_backwards {
            return Ok(false);
        } else if self.can_go_back() {
            return Ok(self.is_edited || order.stepping.is_some() && !self.is_step_free());
        }
        Ok(!self.own_breakpoints()?.is_empty() || order.stepping.is_some() || self.is_edited)
    }

    /// gdb steps off a breakpoint before it goes on. We then go on from the breakpoint, in a fresh replay.
    fn is_step_free(&self) -> bool {
        matches!(self.point, Some(Point::Hit(_))) && self.moves == 0
    }

    fn own_breakpoints(&mut self) -> Result<Vec<u64>, Stop> {
        let (places, base) = (Places::of(&mut self.run, &self.tracer)?, self.auxiliary.get(libc::AT_BASE));
        Ok(self.breakpoints.iter().copied().filter(|&at| !places.is_in_loader(at, base)).collect())
    }

    /// Goes to the next breakpoint of the recorded run, if there is one.
    fn go_to_next_hit(
        &mut self,
        image: Image,
        is_interrupted: impl Fn() -> bool,
    ) -> Result<Option<Arrival>, Stop> {
        self.restart()?;
        let goal = match self.anchor.0 {
            Point::Hit(hit) => Goal::After(hit),
            point => self.run.approach(point).map(|_| Goal::Next)?,
        };
        self.run.set_breakpoints(image, &self.breakpoints, goal);
        while !is_interrupted() {
            if let Some([_, Some(hit)]) = self.run.hits() {
                return self.stop_at(hit).map(Some);
            }
            match self.run.step() {
                Err(Ending::Exited(_) | Ending::Verdict(Verdict::Deadlock) | Ending::TimedOut) => {
                    return Ok(None);
                }
                stepped => stepped?,
            }
        }
        (self.tracer, self.point) = (Tracer::new(&mut self.run, self.tracer.process), None);
        self.tracer.freeze(&mut self.run)?;
        Ok(Some(Arrival::Interrupted(self.list_threads().first().map_or(0, |&tid| self.thread(tid)))))
    }

    /// One replay finds the last breakpoint before the anchor, and another stops there.
    fn go_back(&mut self, image: Image) -> Result<Arrival, Stop> {
        let (point, breakpoints) = (self.anchor.0, self.own_breakpoints()?);
        let here = if let Point::Hit(hit) = point { Some(hit) } else { None };
        let mut last = here.filter(|hit| self.moves > 0 && breakpoints.contains(&hit.address));
        if last.is_none() {
            self.restart()?;
            self.run.set_breakpoints(image, &breakpoints, here.map_or(Goal::None, Goal::At));
            self.run.approach(point)?;
            if matches!(point, Point::Death { .. }) {
                self.run.step()?;
            }
            last = self.run.hits().and_then(|[last, _]| last);
        }
        match last {
            Some(hit) => self.restart().and_then(|()| self.stop_at(hit)),
            None => self.go_to(Point::Start).map(|()| Arrival::Beginning(self.run.tasks[self.focus].thread)),
        }
    }

    /// gdb's threads keep their numbers.
    fn stop_at(&mut self, hit: Hit) -> Result<Arrival, Stop> {
        (self.tracer, self.focus) = self.run.reach(Point::Hit(hit))?;
        (self.point, self.is_at_end) = (Some(Point::Hit(hit)), false);
        self.run.take_output();
        self.drop_anchor();
        self.list_threads();
        Ok(Arrival::Breakpoint(hit.thread))
    }

    pub fn go_on(&mut self, order: &Order, is_interrupted: impl Fn() -> bool) -> Result<Arrival, Stop> {
        let is_leaving = self.would_leave(order)?;
        let is_free_step = order.stepping.is_some() && !is_leaving && self.is_step_free();
        match (self.anchor.1, order.stepping) {
            (_, Some(thread)) if order.is_backwards => return Ok(Arrival::Beginning(thread)),
            (Some(image), None) if order.is_backwards => return self.go_back(image),
            (Some(image), None) if self.point.is_some() && !is_leaving && !self.is_at_end => {
                let is_at_hit = matches!(self.point, Some(Point::Hit(_)));
                if (is_at_hit || !self.own_breakpoints()?.is_empty())
                    && let Some(arrival) = self.go_to_next_hit(image, &is_interrupted)?
                {
                    return Ok(arrival);
                }
            }
            _ => {}
        }
        self.moves += 1;
        match (self.point, self.failure) {
            _ if self.is_at_end => return Ok(Arrival::Over(self.own_ending())),
            _ if is_free_step => self.tracer.resume(&mut self.run, &[], order.stepping, true)?,
            (Some(_), None) if !is_leaving => return Ok(Arrival::Over(self.recording.ending)),
            (Some(_), Some(failure)) if !is_leaving => {
                return self.go_to(failure).map(|()| self.at_failure());
            }
            // Stopping the tasks has interrupted their system calls, so a fresh replay stays closer to the recording.
            (Some(point @ Point::Preemption(_)), _) if order.stepping.is_none() && !self.is_edited => {
                self.restart()?;
                self.run.approach(point)?;
                self.tracer = Tracer::new(&mut self.run, self.tracer.process);
                self.tracer.attach_quietly(&mut self.run, &self.breakpoints)?;
                self.run.take_output();
            }
            _ => self.tracer.resume(&mut self.run, &self.breakpoints, order.stepping, order.is_alone)?,
        }
        self.point = self.point.filter(|_| is_free_step);
        self.former_breakpoints.extend(&self.breakpoints);
        let arrival = match self.run_freely(order, is_interrupted) {
            Err(Ending::Verdict(Verdict::Deadlock)) => None,
            Err(ending @ (Ending::Exited(_) | Ending::Verdict(_))) => {
                return Ok(Arrival::Over(recorded_ending(&ending).unwrap_or(Recorded::CutShort)));
            }
            arrival => arrival?,
        };
        self.tracer.freeze(&mut self.run)?;
        for (thread, halt) in self.tracer.halted.clone() {
            self.undo_trap(thread, halt)?;
        }
        let first = self.list_threads().first().map_or(0, |&tid| self.thread(tid));
        self.is_at_end = arrival.is_none();
        self.focus = Some(self.focus)
            .filter(|&task| self.run.tasks[task].end.is_none())
            .or(self.run.tasks.find(first))
            .unwrap_or(0);
        Ok(match arrival {
            Some(Arrival::Interrupted(_)) => Arrival::Interrupted(first),
            Some(arrival) => arrival,
            None => self.at_failure(),
        })
    }

    /// `None` at the death of the process.
    fn run_freely(
        &mut self,
        order: &Order,
        is_interrupted: impl Fn() -> bool,
    ) -> Result<Option<Arrival>, Stop> {
        while !is_interrupted() {
            for (thread, halt) in self.tracer.step(&mut self.run)? {
                let is_stepping = order.stepping == Some(thread);
                if self.undo_trap(thread, halt)?.is_some_and(|address| self.breakpoints.contains(&address)) {
                    return Ok(Some(Arrival::Breakpoint(thread)));
                } else if is_stepping
                    && matches!(halt, Halt::Signal(signal, 1..) if i32::from(signal) == libc::SIGTRAP)
                {
                    self.tracer.halted.insert(thread, Halt::Interrupted);
                    return Ok(Some(Arrival::Stepped(thread)));
                } else if self.tracer.is_death(&mut self.run, thread, halt)? {
                    self.focus = self.run.tasks.find(thread).unwrap_or(self.focus);
                    return Ok(None);
                }
                let how = if is_stepping { libc::PTRACE_SINGLESTEP } else { libc::PTRACE_CONT };
                self.tracer.release(&mut self.run, thread, how);
            }
        }
        Ok(Some(Arrival::Interrupted(0)))
    }

    /// If the halt is at one of our breakpoints, puts the thread back before it and returns its address.
    fn undo_trap(&mut self, thread: u32, halt: Halt) -> Result<Option<u64>, Stop> {
        if halt != Halt::Signal(libc::SIGTRAP as u8, BY_INT3) {
            return Ok(None);
        }
        let Some(mut registers) = self.registers(thread)? else { return Ok(None) };
        let address = registers.get(RIP).wrapping_sub(1);
        if !self.former_breakpoints.contains(&address) {
            return Ok(None);
        }
        registers.set(RIP, address);
        self.tracer.set_registers(&mut self.run, thread, &registers.0[..])?;
        self.tracer.halted.insert(thread, Halt::Interrupted);
        Ok(Some(address))
    }

    pub fn registers(&mut self, thread: u32) -> Result<Option<Registers>, Stop> {
        Ok(self.tracer.registers(&mut self.run, thread)?.and_then(|bytes| Registers::from_bytes(&bytes)))
    }

    fn at_failure(&self) -> Arrival {
        let signal = if let Recorded::Signal(signal) = self.own_ending() { Some(signal) } else { None };
        Arrival::Failure(self.run.tasks[self.focus].thread, signal)
    }

    /// Of the process that gdb sees.
    fn own_ending(&self) -> Recorded {
        match self.tracer.halted.get(&self.run.tasks[self.focus].thread) {
            Some(Halt::Ending(status)) if status & 0x7f != 0 => Recorded::Signal((status & 0x7f) as u8),
            Some(Halt::Ending(status)) => Recorded::Exit((status >> 8) as u8),
            _ => Recorded::CutShort,
        }
    }
}
