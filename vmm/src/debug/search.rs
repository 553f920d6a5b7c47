//! Finding the last breakpoint or watchpoint hit before some position.
//!
//! A hit costs a thousand times what a tick does, so a search cannot take a million of them. Once it has
//! taken a few, it runs blind after each for a part of the way that is left. If no hit follows the last
//! blind stretch, that stretch alone is searched again.

use std::ops::Range;

use super::Result;
use super::execution::Execution;
use super::position::Position;
use super::trail::Moment;
use super::traps::{Traps, Watch};

const HITS_TAKEN_IN_FULL: u32 = 16;
const BLIND_PART: u64 = 16;

pub struct Hit {
    pub moment: Moment,
    /// None for a breakpoint.
    pub watch: Option<Watch>,
    /// The ticks that may hide a later hit.
    pub unseen: Range<u64>,
}

/// Takes a fresh execution to `end`, looking from the tick `start` on. A breakpoint at the end itself does
/// not count, but an access that has just been made does.
pub fn last_hit(execution: &mut Execution, start: u64, end: &Position, traps: &Traps) -> Result<Option<Hit>> {
    let (mut last, mut newest, mut hits, mut blind_until) = (None, None, 0, start);
    execution.follow(end, |execution, goal, _| {
        last = newest.take().or(last.take());
        if execution.tick() < blind_until {
            return execution.advance(&goal.and(&Traps::at_tick(blind_until)));
        }
        // By the first tick the libraries are loaded, and can be given their breakpoints.
        let first = Traps { tick: (execution.tick() == 0).then_some(1), ..Traps::default() };
        let stop = execution.advance(&goal.and(traps).and(&first))?;
        let watch = traps.watch_among(&stop.watches);
        if watch.is_some() || traps.is_breakpoint(&stop) {
            hits += 1;
            let blind =
                if hits > HITS_TAKEN_IN_FULL { end.tick.saturating_sub(stop.tick) / BLIND_PART } else { 0 };
            blind_until = stop.tick + blind;
            newest = Some(Hit {
                moment: Moment::now(execution, stop.thread),
                watch,
                unseen: stop.tick..blind_until,
            });
        }
        Ok(stop)
    })?;
    Ok(newest.filter(|hit| hit.watch.is_some()).or(last))
}
