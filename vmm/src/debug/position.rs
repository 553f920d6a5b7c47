//! A moment of the run, as directions that lead a fresh execution to it.
//!
//! A tick is reached at full speed, and says all about the past. So the directions are the last tick, and
//! then what has stopped the thread since. Only the user's changes to the program are kept for longer.

use std::collections::HashMap;

use irs_sched::Thread;

use super::registers::Registers;
use super::traps::{Stop, Traps, Watch};

#[derive(Clone, Debug, PartialEq)]
pub enum Leg {
    Tick(u64),
    Arrival(u64),
    /// With the instruction that comes after it.
    Access(Watch, u64),
    Signal(u8),
    Verdict,
    Edit(Edit),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Edit {
    Memory(u64, Vec<u8>),
    Registers(Thread, Registers),
    /// The stopped thread gets this signal, or none, in place of the one that it stopped for.
    Signal(u8),
}

#[derive(Clone, Debug, Default)]
pub struct Position {
    /// Each with how often it is to be gone.
    pub legs: Vec<(Leg, u64)>,
    pub tick: u64,
}

impl Leg {
    /// What ends the leg, or shows that it will not end, if it starts within `tick`.
    pub fn traps(&self, tick: u64) -> Traps {
        let mut traps = Traps::at_tick(tick + 1);
        match *self {
            Self::Tick(tick) => traps.tick = Some(tick),
            Self::Arrival(pc) => traps.breakpoints.push(pc),
            Self::Access(watch, _) => traps.watches.push(watch),
            Self::Signal(_) | Self::Verdict | Self::Edit(_) => {}
        }
        traps
    }

    pub fn ends_at(&self, stop: &Stop) -> bool {
        match *self {
            Self::Tick(tick) => stop.tick == tick,
            Self::Arrival(pc) => stop.arrived == Some(pc),
            // A step cannot always tell a read.
            Self::Access(watch, pc) => {
                stop.watches.contains(&watch) || (watch.reads && stop.is_step && stop.arrived == Some(pc))
            }
            Self::Signal(signal) => stop.signal == Some(signal),
            Self::Verdict => stop.is_verdict,
            Self::Edit(_) => true,
        }
    }
}

impl Position {
    pub fn push(&mut self, leg: Leg) {
        match self.legs.last_mut() {
            Some((last, times)) if *last == leg => *times += 1,
            _ => self.legs.push((leg, 1)),
        }
    }

    /// The start of an earlier or later tick.
    pub fn move_to_tick(&mut self, tick: u64) {
        let is_later = |(leg, _): &(Leg, u64)| matches!(leg, Leg::Tick(later) if *later >= tick);
        self.legs.truncate(self.legs.iter().position(is_later).unwrap_or(usize::MAX));
        let last_edit = self.legs.iter().rposition(|(leg, _)| matches!(leg, Leg::Edit(_)));
        self.legs.truncate(last_edit.map_or(0, |last| last + 1));
        self.legs.push((Leg::Tick(tick), 1));
        self.tick = tick;
    }

    /// How many legs are to be gone since the last tick, counting repeats.
    pub fn legs_since_tick(&self) -> u64 {
        self.legs
            .iter()
            .rev()
            .take_while(|(leg, _)| !matches!(leg, Leg::Tick(_)))
            .map(|(_, times)| times)
            .sum()
    }
}

/// Keeps an execution's position as it goes.
#[derive(Default)]
pub struct Log {
    pub position: Position,
    /// How often each instruction has been come to, in an unbroken run of single steps.
    stepped: HashMap<u64, u64>,
    /// Set from a stop at no place that we could find again, until the next tick.
    pub is_adrift: bool,
}

impl Log {
    pub fn note_tick(&mut self, tick: u64) {
        if tick != self.position.tick {
            self.position.move_to_tick(tick);
            self.stepped.clear();
            self.is_adrift = false;
        }
    }

    pub fn note(&mut self, leg: Leg) {
        // The last step may have led to an address that faults, where no breakpoint could find it again.
        self.position.legs.pop_if(|_| matches!(leg, Leg::Signal(_)) && !self.stepped.is_empty());
        self.stepped.clear();
        if !self.is_adrift {
            self.position.push(leg);
        }
    }

    /// A run of steps, however long, is one leg.
    pub fn note_step(&mut self, pc: u64) {
        if !self.is_adrift {
            self.position.legs.pop_if(|_| !self.stepped.is_empty());
            let times = self.stepped.entry(pc).or_default();
            *times += 1;
            self.position.legs.push((Leg::Arrival(pc), *times));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn directions_stay_short_and_keep_edits() {
        let mut log = Log::default();
        log.note_tick(5);
        log.note(Leg::Arrival(100));
        [1, 2, 1, 2, 1].into_iter().for_each(|pc| log.note_step(pc));
        let to_edit = [
            (Leg::Tick(5), 1),
            (Leg::Arrival(100), 1),
            (Leg::Arrival(1), 3),
            (Leg::Edit(Edit::Signal(0)), 1),
        ];
        log.note(Leg::Edit(Edit::Signal(0)));
        log.note_step(2);
        log.note_tick(7);
        log.note_tick(9);
        assert_eq!(log.position.legs, [&to_edit[..], &[(Leg::Tick(9), 1)]].concat());

        log.position.move_to_tick(5);
        assert_eq!(log.position.legs, [(Leg::Tick(5), 1)]);
    }
}
