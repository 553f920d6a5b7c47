//! One thread of the trace: its clock, and its place in the plan.

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use irs_abi::schedule::{SLOTS, Slot};
use irs_sched::plan::{Coverage, Cursor};
use irs_sched::{Stamp, Thread, checksum};

use crate::{link, report, run, sys};

static TRACKS: AtomicUsize = AtomicUsize::new(0);

/// Used by the role's player alone. All zeroes until the role is first cast.
#[repr(align(64))]
pub struct Track {
    pub cursor: Cell<Cursor>,
    /// The count up to which completion has been dealt with.
    pub completed: Cell<u64>,
    /// The next count at which the recording takes a mark.
    pub next_mark: Cell<u64>,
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
        let takes_marks = run.recording && run.counts_synchronisation();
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

    /// The count at which the plan or the recording next needs to hear of this thread.
    #[inline]
    pub fn next_stop(self) -> u64 {
        self.track.cursor.get().at.min(self.track.next_mark.get())
    }

    /// Whether the next event is one that a recording in the plan speaks of.
    pub fn is_replaying(self) -> bool {
        run::get().plan.total(self.number).is_some_and(|total| self.count() < total.events)
    }

    /// Lets waiters see that `count` events are complete. Gives whether one of them may be asleep.
    ///
    /// A waiter sets `sleepers` and then looks at `published`, so one of the two sees the other.
    #[inline]
    pub fn publish(self, count: u64) -> bool {
        self.slot.published.store(count, SeqCst);
        self.slot.sleepers.load(SeqCst) != 0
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

/// Starts the plan anew for every thread that has begun it, and says whether it did. A recording spans
/// all of a program's traces, so while one is followed the clocks run on.
pub fn restart_all() -> bool {
    let restarts = run::get().plan.coverage() == Coverage::Constraints;
    let roles = (1..=link::page().status.highest.load(Relaxed)).map(Role::of);
    roles.filter(|role| restarts && role.is_started()).for_each(Role::start);
    restarts
}
