//! One thread of the trace: its clock, and its place in the plan.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicI32, AtomicUsize};

use irs_abi::schedule::{Replica, SLOTS, Slot};
use irs_sched::plan::{Coverage, Cursor, Stop};
use irs_sched::{Stamp, Thread, checksum};

use crate::api::world;
use crate::{journal, link, report, run, spin, sys, wake};

static TRACKS: AtomicUsize = AtomicUsize::new(0);

/// Written by the role's player alone. All zeroes until the role is first cast.
#[repr(align(64))]
pub struct Track {
    pub cursor: Cell<Cursor>,
    /// The count up to which completion has been dealt with.
    pub completed: Cell<u64>,
    /// The next count at which the recording takes a mark.
    pub next_mark: Cell<u64>,
    /// The next count at which to consult a primary's orderings.
    pub next_in_stream: Cell<u64>,
    /// The count at which the thread must visit the runtime for any reason other than the plan.
    pub next_visit: Cell<u64>,
    /// One more than the CPU on which the player last waited.
    cpu: AtomicI32,
    /// Whether the thread that it then waited for had last waited there too.
    shares_cpu: Cell<bool>,
}

#[derive(Clone, Copy)]
pub struct Role {
    pub number: Thread,
    pub slot: &'static Slot,
    pub track: &'static Track,
}

pub fn reserve_tracks() {
    let tracks = sys::reserve(None, SLOTS * size_of::<Track>());
    TRACKS.store(tracks.unwrap_or_else(|| report::fail(format_args!("out of address space"))), Relaxed);
}

impl Role {
    #[inline]
    pub fn of(number: Thread) -> Self {
        let slot = link::slot(number);
        // SAFETY: there is a track for every slot, and zeroes are a valid one.
        let track = unsafe { &*(TRACKS.load(Relaxed) as *const Track).add(number as usize) };
        Self { number, slot, track }
    }

    #[inline]
    pub fn numbered(number: Thread) -> Option<Self> {
        ((number as usize) < SLOTS).then(|| Self::of(number))
    }

    pub fn is_started(self) -> bool {
        self.slot.thread.load(Relaxed) != 0
    }

    /// Goes to the start of the plan, with the clock at zero.
    pub fn start(self) {
        let run = run::get();
        let count = self.slot.count.swap(0, Relaxed);
        self.slot.earlier.fetch_add(count, Relaxed);
        self.slot.peak.fetch_max(count, Relaxed);
        self.slot.stop.store(0, Relaxed);
        self.slot.published.store(0, Relaxed);
        self.slot.thread.store(self.number, Relaxed);
        self.track.cursor.set(run.plan.start(self.number));
        self.track.completed.set(0);
        self.track.next_in_stream.set(if run.follows_orderings() { 0 } else { u64::MAX });
        let takes_marks = run.recording && run.replica == Replica::None && run.counts_synchronisation();
        self.track.next_mark.set(if takes_marks { checksum::next_mark(0) } else { u64::MAX });
    }

    #[inline]
    pub fn count(self) -> u64 {
        self.slot.count.load(Relaxed)
    }

    /// The moment at which the next event will be complete.
    pub fn next_stamp(self) -> Stamp {
        Stamp { thread: self.number, count: self.slot.earlier.load(Relaxed) + self.count() + 1 }
    }

    /// Lets the thread count by itself up to `next_visit`, or until the plan or the recording needs it.
    #[inline]
    pub fn run_until(self, next_visit: u64) {
        self.track
            .next_visit
            .set(next_visit.min(self.track.next_mark.get()).min(self.track.next_in_stream.get()));
        self.slot.stop.store(self.track.next_visit.get().min(self.track.cursor.get().at), Relaxed);
    }

    /// The plan's stop at `count`, if all that happens there is that one thread waits for another.
    #[inline(always)]
    fn hand_off_at(self, count: u64) -> Option<Stop<'static>> {
        let (plan, cursor) = (run::get().plan, self.track.cursor.get());
        let is_due = cursor.at == count && self.slot.stop.load(Relaxed) == count;
        let is_last = || plan.total(self.number).is_some_and(|total| total.events == count);
        // A stop of 0 asks for a visit, and is also what a role starts with.
        let is_plain = is_due && 0 < count && count < self.track.next_visit.get() && !is_last();
        is_plain.then(|| plan.stop(cursor)).filter(|stop| stop.mark.is_none())
    }

    #[inline(always)]
    fn pass_stop(self) {
        self.track.cursor.set(run::get().plan.advance(self.track.cursor.get()));
        self.run_until(self.track.next_visit.get());
    }

    /// Waits for `need` as long as that is cheaper than sleeping, and says whether it is complete.
    pub fn spin_for(self, need: Stamp) -> bool {
        if is_complete(need) {
            return true;
        }
        if run::get().monitored {
            let cpu = world::current_cpu() + 1;
            self.track.cpu.store(cpu, Relaxed);
            self.track.shares_cpu.set(Self::of(need.thread).track.cpu.load(Relaxed) == cpu);
        }
        spin::at_gate(|| is_complete(need), self.track.shares_cpu.get())
    }

    /// Starts a marked event without a visit, if it has to wait for no more than a moment.
    #[inline(always)]
    pub fn try_start(self) -> bool {
        let count = self.count();
        if count < self.slot.stop.load(Relaxed) {
            return true;
        }
        let is_met =
            |need| is_complete(need) || (!self.track.shares_cpu.get() && spin::briefly(|| is_complete(need)));
        let may_start = self.hand_off_at(count).is_some_and(|mut stop| stop.waits.all(is_met));
        if may_start {
            self.pass_stop();
        }
        may_start
    }

    /// Completes a marked event without a visit, if the plan has nothing else for it than to tell waiters.
    #[inline(always)]
    pub fn try_complete(self) -> bool {
        let count = self.count() + 1;
        if count < self.slot.stop.load(Relaxed) {
            self.slot.count.store(count, Relaxed);
            return true;
        }
        let Some(stop) = self.hand_off_at(count) else { return false };
        // Sleepers are woken by the visit, which publishes the count again.
        if stop.awaited && self.publish(count) {
            return false;
        }
        self.slot.count.store(count, Relaxed);
        self.track.completed.set(count);
        if stop.waits.is_empty() {
            self.pass_stop();
        }
        true
    }

    /// Whether the next event is one that a recording in the plan, or a primary, has made.
    pub fn is_replaying(self) -> bool {
        run::get().plan.total(self.number).is_some_and(|total| self.count() < total.events)
            || (run::get().follows_orderings() && journal::follows())
    }

    /// Gives whether a waiter may be asleep.
    #[inline]
    pub fn publish(self, count: u64) -> bool {
        wake::publish(&self.slot.published, &self.slot.sleepers, count)
    }
}

/// Counts an event. Only the thread itself writes these words, so no atomic operation is needed.
#[inline(always)]
pub fn count_event(slot: &Slot, count: u64, code: u32) {
    slot.checksum.store(checksum::fold(slot.checksum.load(Relaxed), code), Relaxed);
    slot.count.store(count + 1, Relaxed);
}

#[inline]
pub fn is_complete(need: Stamp) -> bool {
    link::slot(need.thread).published.load(Acquire) >= need.count
}

/// Starts the plan anew for every thread that has begun it, and says whether any had. A recording spans
/// all of a program's traces, so while one is followed the clocks run on.
pub fn restart_all() -> bool {
    let restarts = run::get().plan.coverage() == Coverage::Constraints;
    let roles = (1..=link::page().status.highest.load(Relaxed)).map(Role::of);
    let mut started = roles.filter(|role| restarts && role.is_started()).peekable();
    let any = started.peek().is_some();
    started.for_each(Role::start);
    any
}
