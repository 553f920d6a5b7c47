//! The run as one line of time, along which the user moves in both directions.
//!
//! After a step back the user stands on a [`Footprint`], and no execution need be there. One is brought
//! there only when gdb asks for something that the footprint does not hold.

use std::collections::HashSet;
use std::ops::Range;

use irs_sched::Thread;

use super::execution::{Attention, Execution};
use super::position::Position;
use super::registers::{RIP, Registers};
use super::tracee::{Past, Tracee};
use super::trail::{Footprint, Moment, Start, Walk};
use super::traps::{Stop, Traps, Watch};
use super::{Cut, Launch, Result, loader, search, threads};
use crate::error::Failure;

/// A trail starts this many ticks earlier than it must, so that it lasts for a line or two.
const EXTRA_TICKS: u64 = 8;

pub type Launcher<'a> = Box<dyn Fn() -> std::result::Result<Launch, Failure> + 'a>;

/// Why a move has ended.
#[derive(Clone, Copy)]
pub enum Reason {
    Step,
    Breakpoint,
    Watch(Watch),
    Signal(u8),
    Verdict,
    Beginning,
}

pub struct Timeline<'a> {
    launch: Launcher<'a>,
    past: Past,
    attention: Attention,
    /// Use [`Self::present`] for one that is where the user is.
    pub execution: Execution,
    /// The last is where the user is, and the others lead up to it.
    trail: Vec<Footprint>,
    trail_watches: Vec<Watch>,
    /// Whether the execution is somewhere else than at the trail's end.
    is_elsewhere: bool,
    constant: Vec<Range<u64>>,
    /// The last bytes of calls, at which we have shown threads that were in the runtime.
    within_calls: HashSet<u64>,
    /// Whether another thread's stop is yet to be told of.
    owes_stop: bool,
}

impl<'a> Timeline<'a> {
    pub fn new(
        first: Launch,
        launch: Launcher<'a>,
        attention: Attention,
    ) -> std::result::Result<Self, Failure> {
        let (past, trail, trail_watches, constant, within_calls) = Default::default();
        let execution = Execution::new(Tracee::start(first, &past)?, attention.clone());
        Ok(Self {
            launch,
            past,
            attention,
            execution,
            trail,
            trail_watches,
            constant,
            within_calls,
            is_elsewhere: false,
            owes_stop: false,
        })
    }

    fn restart(&mut self) -> Result<&mut Execution> {
        (self.is_elsewhere, self.owes_stop) = (false, false);
        self.trail.clear();
        let launch = (self.launch)().map_err(Cut::Failed)?;
        self.execution.tracee.discard();
        let tracee = Tracee::start(launch, &self.past).map_err(Cut::Failed)?;
        self.execution = Execution::new(tracee, self.attention.clone());
        self.execution.boot()?;
        Ok(&mut self.execution)
    }

    fn go_to(&mut self, position: &Position) -> Result<()> {
        self.restart()?.follow(position, |execution, goal, _| execution.advance(goal))
    }

    fn footprint(&self) -> Option<&Footprint> {
        self.trail.last().filter(|_| self.is_elsewhere)
    }

    /// An execution that is where the user is, to look at.
    pub fn present(&mut self) -> Result<&mut Execution> {
        if let Some(position) = self.footprint().map(|footprint| footprint.moment.position.clone()) {
            let trail = std::mem::take(&mut self.trail);
            self.go_to(&position)?;
            self.trail = trail;
        }
        Ok(&mut self.execution)
    }

    /// The same, to run or change.
    pub fn future(&mut self) -> Result<&mut Execution> {
        self.present()?;
        self.trail.clear();
        Ok(&mut self.execution)
    }

    pub fn owes_stop(&self) -> bool {
        self.owes_stop
    }

    pub fn threads(&mut self) -> Result<Vec<Thread>> {
        if let Some(footprint) = self.footprint() {
            return Ok(footprint.threads.clone());
        }
        let ids = self.execution.freeze()?;
        let page = self.execution.tracee.page();
        let foreign =
            ids.into_iter().map(|id| threads::number(page, id)).filter(|&it| threads::is_foreign(it));
        Ok(threads::live(page).chain(foreign).collect())
    }

    pub fn registers(&mut self, thread: Thread) -> Result<Option<Registers>> {
        match self.footprint().filter(|footprint| footprint.moment.thread == thread) {
            Some(footprint) => Ok(Some(footprint.registers.clone())),
            None => {
                let execution = self.present()?;
                let (mut registers, is_in_call) =
                    (execution.registers(thread)?, execution.caller(thread)?.is_some());
                // The return address may belong to the next line.
                if let Some(registers) = registers.as_mut().filter(|_| is_in_call) {
                    registers.set(RIP, registers.get(RIP).wrapping_sub(1));
                    self.within_calls.insert(registers.get(RIP));
                }
                Ok(registers)
            }
        }
    }

    /// Where to put a breakpoint that gdb wants at `address`, which may be one that we have made up.
    pub fn instruction_at(&self, address: u64) -> u64 {
        address.wrapping_add(self.within_calls.contains(&address).into())
    }

    pub fn read(&mut self, address: u64, length: usize) -> Result<Vec<u8>> {
        if let Some(bytes) = self.footprint().and_then(|footprint| footprint.pages.read(address, length)) {
            return Ok(bytes);
        }
        // gdb reads code by whole lines of its cache, which may begin before the code or end after it.
        let end = address.saturating_add(length as u64);
        let is_constant = self.constant.iter().any(|part| part.start < end && address < part.end);
        if is_constant { &mut self.execution } else { self.present()? }.tracee.read(address, length)
    }

    /// Runs to a trap, or steps a thread until it leaves `range`. If `alone`, gdb expects to hear of that
    /// thread only.
    pub fn forward(
        &mut self,
        step: Option<(Thread, Range<u64>)>,
        alone: bool,
        traps: &Traps,
    ) -> Result<(Thread, Reason)> {
        let owes_stop = std::mem::take(&mut self.owes_stop) && !alone;
        let execution = self.future()?;
        let stop = execution.stop.clone();
        if let Some(reason) = reason_of(&stop, traps).filter(|_| owes_stop) {
            return Ok((stop.thread, reason));
        }
        let could_move = step.as_ref().map(|step| execution.is_in_program(step.0)).transpose()? == Some(true);
        loop {
            let (stop, is_done) = match &step {
                Some((thread, _)) => execution.step(*thread, traps)?,
                None => (execution.advance(traps)?, false),
            };
            let reason = reason_of(&stop, traps);
            execution.is_shown_inside |= matches!(reason, Some(Reason::Breakpoint));
            match (&step, reason) {
                // Its call has begun, which is as good as a step.
                (Some((thread, _)), Some(_)) if alone && stop.thread != *thread && could_move => {
                    self.owes_stop = true;
                    return Ok((*thread, Reason::Step));
                }
                (Some((thread, _)), Some(_)) if alone && stop.thread != *thread && !stop.is_verdict => {}
                (_, Some(reason)) => return Ok((stop.thread, reason)),
                (Some((thread, range)), None)
                    if is_done && !stop.arrived.is_some_and(|pc| range.contains(&pc)) =>
                {
                    return Ok((*thread, Reason::Step));
                }
                _ => {}
            }
        }
    }

    pub fn step_back(&mut self, thread: Thread, traps: &Traps) -> Result<(Thread, Reason)> {
        let here = self.trail.pop_if(|footprint| footprint.moment.thread == thread);
        if here.is_none() || self.trail.is_empty() || self.trail_watches != traps.watches {
            let here = match here {
                Some(footprint) => footprint.moment,
                None => Moment::now(self.present()?, thread),
            };
            self.lay_trail(&here, &traps.watches)?;
        }
        self.is_elsewhere = !self.trail.is_empty();
        let Some(footprint) = self.trail.last() else {
            return Ok((self.execution.stop.thread, Reason::Beginning));
        };
        let reason = match traps.watch_among(&footprint.hits) {
            Some(watch) => Reason::Watch(watch),
            None if traps.breakpoints.contains(&footprint.registers.get(RIP)) => Reason::Breakpoint,
            None => Reason::Step,
        };
        Ok((thread, reason))
    }

    /// Leaves the execution at `end`, and no trail if the thread has no instruction before that.
    fn lay_trail(&mut self, end: &Moment, watches: &[Watch]) -> Result<()> {
        let ticks = std::iter::successors(Some((end.earlier_tick, EXTRA_TICKS)), |&(tick, extra)| {
            (tick > extra).then_some((tick, 8 * extra))
        });
        let starts = (end.position.legs_since_tick() > 1).then_some(Start::LastLeg).into_iter();
        for start in starts.chain(ticks.map(|(tick, extra)| Start::Tick(tick.saturating_sub(extra)))) {
            let mut walk = Walk::new(end, start, watches);
            self.trail = loop {
                if let Some(trail) = walk.lay(self.restart()?)? {
                    break trail;
                }
            };
            if !self.trail.is_empty() {
                break;
            }
        }
        self.trail_watches = watches.into();
        let modules = loader::modules(&mut self.execution.tracee, &self.execution.auxiliary);
        self.constant = modules.iter().flat_map(loader::Module::constant_parts).collect();
        Ok(())
    }

    pub fn run_back(&mut self, traps: &Traps) -> Result<(Thread, Reason)> {
        let here =
            self.footprint().map_or(&self.execution.log.position, |footprint| &footprint.moment.position);
        let (mut start, mut end) = (0, here.clone());
        let hit = loop {
            match search::last_hit(self.restart()?, start, &end, traps)? {
                None => return self.restart().map(|_| (1, Reason::Beginning)),
                Some(hit) if hit.unseen.is_empty() => break hit,
                Some(hit) => {
                    start = hit.unseen.start;
                    end.move_to_tick(hit.unseen.end);
                }
            }
        };
        let Some(watch) = hit.watch else {
            self.go_to(&hit.moment.position)?;
            self.execution.is_shown_inside = true;
            return Ok((hit.moment.thread, Reason::Breakpoint));
        };
        // Going back, an access is seen once it has been undone.
        self.lay_trail(&hit.moment, &traps.watches)?;
        self.is_elsewhere = !self.trail.is_empty();
        Ok((hit.moment.thread, Reason::Watch(watch)))
    }

    /// Goes to where a thread of the trace has come to an event, and gives the thread that plays it. If
    /// there is no such place, stays where it is.
    pub fn go_to_event(&mut self, role: Thread, event: u64) -> Result<Option<Thread>> {
        let here = self.future()?.log.position.clone();
        let clock = self.execution.tracee.monitor.clocks().get(role as usize - 1).copied();
        let execution = &mut self.execution;
        let traps = Traps { event: Some((role, event)), ..Traps::default() };
        let found = if clock.is_some_and(|clock| clock >= event) {
            self.restart().and_then(|execution| {
                // An edit on the way there must be made again.
                let followed = execution.follow(&here, |execution, goal, _| {
                    let stop = execution.advance(&goal.and(&traps))?;
                    if stop.is_at_event { Err(Cut::Strayed) } else { Ok(stop) }
                });
                if execution.stop.is_at_event {
                    Ok(execution.stop.clone())
                } else {
                    followed.and(Err(Cut::Strayed))
                }
            })
        } else {
            loop {
                match execution.advance(&traps) {
                    Ok(stop) if !stop.is_at_event && !stop.is_verdict => {}
                    ended => break ended,
                }
            }
        };
        match found {
            Ok(stop) if stop.is_at_event => Ok(Some(stop.thread)),
            Ok(_) | Err(Cut::Over) => self.go_to(&here).map(|()| None),
            Err(cut) => Err(cut),
        }
    }
}

fn reason_of(stop: &Stop, traps: &Traps) -> Option<Reason> {
    (stop.is_verdict.then_some(Reason::Verdict))
        .or(stop.signal.map(Reason::Signal))
        .or(traps.watch_among(&stop.watches).map(Reason::Watch))
        .or(traps.is_breakpoint(stop).then_some(Reason::Breakpoint))
}
