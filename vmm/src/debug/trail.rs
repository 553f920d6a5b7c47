//! A thread's last instructions before some position.
//!
//! gdb goes back over a line one instruction at a time, and a fresh execution for each would be far too
//! slow. So one execution is stepped over the last stretch, and what gdb will ask about is kept on the way.

use std::collections::VecDeque;

use irs_sched::Thread;

use super::execution::Execution;
use super::position::Position;
use super::registers::{RIP, RSP, Registers};
use super::tracee::Pages;
use super::traps::{Stop, Traps, Watch};
use super::{Result, threads};

const LONGEST: usize = 4096;
/// After this many steps since a tick, calls and earlier ticks are passed at full speed.
const PATIENCE: u32 = 150;
/// How much stack is kept, which is enough for gdb to tell which frame it is in.
const STACK_BYTES: usize = 1024;
const RED_ZONE: u64 = 128;

/// A position, as far as one thread is concerned.
#[derive(Clone)]
pub struct Moment {
    pub position: Position,
    pub thread: Thread,
    /// See [`threads::earlier_tick`].
    pub earlier_tick: u64,
}

impl Moment {
    pub fn now(execution: &Execution, thread: Thread) -> Self {
        let earlier_tick = threads::earlier_tick(execution.tracee.page(), thread);
        Self { position: execution.log.position.clone(), thread, earlier_tick }
    }
}

pub struct Footprint {
    pub moment: Moment,
    pub registers: Registers,
    pub pages: Pages,
    pub threads: Vec<Thread>,
    /// The watches that the instruction here sets off.
    pub hits: Vec<Watch>,
}

#[derive(Clone, Copy)]
pub enum Start {
    Tick(u64),
    LastLeg,
}

/// One try at laying a trail. If it ends with none, the end lay in the last stretch that it passed over, and
/// the next try steps into that.
pub struct Walk<'a> {
    end: &'a Moment,
    start: Start,
    watches: Traps,
    /// Stretches are numbered in the order in which they are met.
    entered: Vec<u32>,
    met: u32,
    last_passed: Option<u32>,
    /// The tick, and the steps taken in it.
    steps: (u64, u32),
    /// The stretch being passed: to a return address and stack pointer, or else to the next tick.
    passing: Option<Option<(u64, u64)>>,
    trail: VecDeque<Footprint>,
}

impl<'a> Walk<'a> {
    pub fn new(end: &'a Moment, start: Start, watches: &[Watch]) -> Self {
        let watches = Traps { watches: watches.into(), ..Traps::default() };
        let (entered, met, last_passed, steps, passing, trail) = Default::default();
        Self { end, start, watches, entered, met, last_passed, steps, passing, trail }
    }

    /// Walks a fresh execution to the end. Gives `None` if another try is called for.
    pub fn lay(&mut self, execution: &mut Execution) -> Result<Option<Vec<Footprint>>> {
        (self.met, self.steps, self.passing) = Default::default();
        execution.follow(&self.end.position, |execution, goal, is_last| self.go(execution, goal, is_last))?;
        let missed = self.last_passed.take().filter(|_| self.trail.is_empty());
        self.entered.extend(missed);
        Ok(missed.is_none().then(|| std::mem::take(&mut self.trail).into()))
    }

    fn go(&mut self, execution: &mut Execution, goal: &Traps, is_last: bool) -> Result<Stop> {
        let (thread, tick) = (self.end.thread, execution.tick());
        let is_new_tick = self.steps.0 != tick;
        if is_new_tick {
            self.steps = (tick, 0);
            self.passing.take_if(|stretch| stretch.is_none());
        }
        let is_alive =
            threads::live(execution.tracee.page()).any(|live| live == thread) || threads::is_foreign(thread);
        match (self.start, self.passing) {
            (Start::LastLeg, _) if !is_last => return execution.advance(goal),
            (Start::Tick(start), _) if tick < start => {
                return execution.advance(&goal.and(&Traps::at_tick(start)));
            }
            (_, Some(Some((pc, sp)))) => {
                let (stop, is_back) = execution.run_to(thread, pc, sp, goal)?;
                self.passing.take_if(|_| is_back);
                return Ok(stop);
            }
            (_, None) if is_alive => {}
            _ => return execution.advance(&goal.and(&Traps::at_tick(tick + 1))),
        }

        let before = self.leave_footprint(execution)?;
        let (stop, is_done) = execution.step(thread, &goal.and(&self.watches))?;
        if let Some(last) = self.trail.back_mut().filter(|_| stop.thread == thread) {
            last.hits.extend(&stop.watches);
        }
        // An instruction that faults has not run, so the place before it is no earlier.
        if stop.signal.is_some() && before.is_some() {
            let pc = execution.registers(thread)?.map(|registers| registers.get(RIP));
            if pc == self.trail.back().map(|last| last.registers.get(RIP)) {
                self.trail.pop_back();
            }
        }
        self.steps.1 += 1;
        if is_done && stop.tick == tick && self.steps.1 >= PATIENCE && !goal.catches(&stop) {
            if self.steps.1 == PATIENCE && tick < self.end.position.tick {
                self.pass(None);
            } else if let Some(back) =
                before.map(|before| return_of_call(execution, &before)).transpose()?.flatten()
            {
                self.pass(Some(back));
            }
        }
        Ok(stop)
    }

    fn pass(&mut self, stretch: Option<(u64, u64)>) {
        self.met += 1;
        if !self.entered.contains(&self.met) {
            (self.passing, self.last_passed) = (Some(stretch), Some(self.met));
            self.trail.clear();
        }
    }

    fn leave_footprint(&mut self, execution: &mut Execution) -> Result<Option<Registers>> {
        let thread = self.end.thread;
        let registers = if execution.is_in_program(thread)? { execution.registers(thread)? } else { None };
        let Some(registers) = registers else { return Ok(None) };
        execution.tracee.read(registers.get(RSP).wrapping_sub(RED_ZONE), STACK_BYTES)?;
        for watch in &self.watches.watches {
            execution.tracee.read(watch.address, watch.length as usize)?;
        }
        if self.trail.len() == LONGEST {
            self.trail.pop_front();
        }
        self.trail.push_back(Footprint {
            moment: Moment::now(execution, thread),
            registers: registers.clone(),
            pages: execution.tracee.pages.clone(),
            threads: threads::live(execution.tracee.page()).collect(),
            hits: Vec::new(),
        });
        Ok(Some(registers))
    }
}

/// The return address and stack pointer, if the step from `before` was a call.
fn return_of_call(execution: &mut Execution, before: &Registers) -> Result<Option<(u64, u64)>> {
    let now = execution.registers(execution.stop.thread)?.unwrap_or_default();
    if now.get(RSP) != before.get(RSP).wrapping_sub(8) {
        return Ok(None);
    }
    let follows_call = |&pc: &u64| (2..=8).contains(&pc.wrapping_sub(before.get(RIP))) && pc != now.get(RIP);
    Ok(execution.tracee.word(now.get(RSP)).filter(follows_call).map(|pc| (pc, before.get(RSP))))
}
