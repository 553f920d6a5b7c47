//! Data races: two accesses, one a write and one not atomic, that no synchronisation puts in order.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use super::history::Cells;
use super::{Place, Step, Touch, Use};
use crate::Kind;
use crate::engine::Object;

type Clock = Vec<u64>;

/// Calls `found` with the earlier step, the later step and the later one's touch.
pub fn data_races<'a>(steps: &'a [Step], mut found: impl FnMut(&'a Step, &'a Step, &'a Touch)) {
    let width = steps.iter().map(|step| step.thread as usize + 1).max().unwrap_or(0);
    let mut clocks = vec![vec![0; width]; width];
    // What each object has been told, by all who used it and by those who did not merely share it.
    let mut objects = BTreeMap::<_, [Clock; 2]>::new();
    let mut causes: BTreeMap<_, _> =
        steps.iter().filter_map(|step| step.cause).map(|it| ((it.thread, it.count), Clock::new())).collect();
    let mut cells = Cells::<(&Step, u8, bool)>::default();
    for step in steps {
        let clock = &mut clocks[step.thread as usize];
        clock[step.thread as usize] = step.ordinal;
        if let Some(cause) = step.cause.and_then(|it| causes.get(&(it.thread, it.count))) {
            merge(clock, cause);
        }
        for touch in step.touches.iter().filter(|touch| synchronises(step, touch)) {
            let [all, alone] = objects.entry(touch.place.cells().next()).or_default();
            let is_unlock = step.kind == Kind::Unlock;
            if !is_unlock {
                merge(clock, if touch.how == Use::Share { alone } else { all });
            }
            let only_looks =
                matches!(touch.how, Use::Read | Use::Await | Use::Share) && step.kind != Kind::AtomicWrite;
            if !only_looks {
                merge(all, clock);
                if !is_unlock || touch.level == 0 {
                    merge(alone, clock);
                }
            }
        }
        causes.entry((step.thread, step.ordinal)).and_modify(|cause| cause.clone_from(clock));

        // The write that a read carries along was a step already.
        let is_own =
            |touch: &&Touch| touch.place.is_memory() && !(step.kind == Kind::Read && touch.how.changes());
        for touch in step.touches.iter().filter(is_own) {
            let writes = touch.how.changes();
            for (cell, bytes) in touch.place.cells() {
                let users = cells.entry(cell).or_default();
                users.retain(|&(other, theirs, wrote)| {
                    let is_ordered = clock[other.thread as usize] >= other.ordinal;
                    if !is_ordered
                        && bytes & theirs != 0
                        && (writes || wrote)
                        && (is_plain(step) || is_plain(other))
                    {
                        found(other, step, touch);
                    }
                    !(is_ordered
                        && theirs & !bytes == 0
                        && (writes || !wrote)
                        && (is_plain(step) || !is_plain(other)))
                });
                users.push((step, bytes, writes));
            }
        }
    }
}

fn is_plain(step: &Step) -> bool {
    matches!(step.kind, Kind::Read | Kind::Write)
}

/// Printing or reading the clock has its place in the order, but a program may not lean on that.
fn synchronises(step: &Step, touch: &Touch) -> bool {
    let incidental = [Object::Births, Object::Clock, Object::Output, Object::Random];
    !is_plain(step) && !incidental.map(Place::object).contains(&touch.place)
}

fn merge(into: &mut Clock, from: &Clock) {
    into.resize(into.len().max(from.len()), 0);
    into.iter_mut().zip(from).for_each(|(mine, theirs)| *mine = (*mine).max(*theirs));
}
