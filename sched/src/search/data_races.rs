//! Data races: two accesses, one a write and one not atomic, neither of which happens before the other.
//!
//! Atomics synchronise by the rules of C++20: by their memory orders, release sequences and fences.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec;

use super::cells::Cells;
use super::{Place, Step, Touch, Use};
use crate::Kind;
use crate::engine::Object;
use crate::memory::{Atomic, Clock, DEPTH, Operation, ThreadClocks};

/// Calls `found` with the earlier step, the later step and the later one's touch.
pub fn data_races<'a>(steps: &'a [Step], mut found: impl FnMut(&'a Step, &'a Step, &'a Touch)) {
    let is_plain_access = |step: &Step, touch: &Touch| is_plain(step) && touch.place.is_memory();
    let mut cells = Cells::<(&Step, u8, bool)>::of(&steps[lone_steps(steps)..], is_plain_access);
    if cells.is_empty() {
        return;
    }
    let width = steps.iter().map(|step| step.thread as usize + 1).max().unwrap_or(0);
    let mut threads = vec![ThreadClocks::default(); width];
    // What each object has been told, by all who used it and by those who did not merely share it.
    let mut objects = BTreeMap::<_, [Clock; 2]>::new();
    let mut locations = Locations::default();
    let mut causes: BTreeMap<_, _> =
        steps.iter().filter_map(|step| Some((step.cause?, Clock::default()))).collect();
    for step in steps {
        let clocks = &mut threads[step.thread as usize];
        clocks.now.set(step.thread, step.ordinal);
        step.cause.and_then(|cause| causes.get(&cause)).inspect(|cause| clocks.now.join(cause));
        let atomic = step.atomic();
        if let Some((place, atomic)) = atomic {
            locations.access(clocks, place, atomic);
        }
        let clock = &mut clocks.now;
        for touch in step.touches.iter().filter(|touch| atomic.is_none() && synchronises(step, touch)) {
            let [all, alone] = objects.entry(touch.place.cells().next()).or_default();
            let is_unlock = step.kind == Kind::Unlock;
            if !is_unlock {
                clock.join(if touch.how == Use::Share { alone } else { all });
            }
            if !matches!(touch.how, Use::Read | Use::Await | Use::Share) {
                all.join(clock);
                if !is_unlock || touch.level == 0 {
                    alone.join(clock);
                }
            }
        }
        causes.get_mut(&step.stamp()).into_iter().for_each(|cause| cause.clone_from(clock));

        // The write that a read carries along was a step already.
        let is_own =
            |touch: &&Touch| touch.place.is_memory() && !(step.kind == Kind::Read && touch.how.changes());
        for touch in step.touches.iter().filter(is_own) {
            let writes = touch.how.changes();
            cells.for_each_in(touch.place, |bytes, users| {
                users.retain(|&(other, theirs, wrote)| {
                    let is_ordered = clock.of(other.thread) >= other.ordinal;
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
            });
        }
    }
}

/// How many steps come before the first thread is created, and so race with nothing.
fn lone_steps(steps: &[Step]) -> usize {
    let first = steps.first().map(|step| step.thread);
    // A thread that we did not create comes after nothing.
    let is_created = |step: &Step| step.ordinal > 1 || Some(step.thread) == first || step.cause.is_some();
    let lone = steps.iter().take_while(|step| step.kind != Kind::Create && Some(step.thread) == first);
    if steps.iter().all(is_created) { lone.count() } else { 0 }
}

/// By address: its last store's place, and what its recent stores released, the latest first.
#[derive(Default)]
struct Locations(BTreeMap<u64, (Place, VecDeque<Clock>)>);

impl Locations {
    /// No atomic is wider.
    const WIDEST: u64 = 16;

    fn access(&mut self, clocks: &mut ThreadClocks, place: Place, atomic: Atomic) {
        let (Atomic { operation, order, age, .. }, address) = (atomic, place.address().unwrap_or(0));
        if operation == Operation::Fence {
            return clocks.fence(order);
        }
        // Sizes may be mixed: the guard of a C++ static is set as a word, and tested as a byte.
        let near = self.0.range(address.saturating_sub(Self::WIDEST)..address + Self::WIDEST);
        let overlapping = near.filter(|(_, (other, _))| other.overlaps(place) && operation.reads());
        let mut seen = Clock::default();
        for (&start, (_, stores)) in overlapping {
            stores.get(if start == address { age.into() } else { 0 }).inspect(|released| seen.join(released));
        }
        clocks.read(order, &seen);
        if operation.writes() {
            let (last_place, stores) = self.0.entry(address).or_insert((place, VecDeque::new()));
            *last_place = place;
            stores.truncate(DEPTH - 1);
            stores.push_front(clocks.write(order, Some(&seen)));
        }
    }
}

pub(super) fn is_plain(step: &Step) -> bool {
    matches!(step.kind, Kind::Read | Kind::Write)
}

/// Printing or reading the clock has its place in the order, but a program may not lean on that.
fn synchronises(step: &Step, touch: &Touch) -> bool {
    let incidental = [Object::Births, Object::Clock, Object::Output, Object::Random];
    !is_plain(step) && !incidental.map(Place::object).contains(&touch.place)
}
