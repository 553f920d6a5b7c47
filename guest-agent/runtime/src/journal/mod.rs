//! The journal of outside events: a recording or a primary writes it, a replay or a secondary follows it.
//!
//! Only the process that owns the shared page has one.

mod exchange;
pub mod follow;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ffi::c_int;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

pub use exchange::Exchange;
use irs_abi::journal::Journal;
use irs_abi::region;
use irs_abi::schedule::{Call, Mode, Partner, Replica};
use irs_sched::Stamp;
use irs_sched::engine::{Arrival, Shepherd};
use irs_sched::journal::Entry;

use crate::lock::Mutex;
use crate::{link, process, report, run, scheduler, sys, tls};

static RING: AtomicUsize = AtomicUsize::new(0);
/// Holds the entry that is being written.
static WRITER: Mutex<Vec<u8>> = Mutex::new(Vec::new());
/// Set once this process has stopped leading or following.
static ALONE: AtomicBool = AtomicBool::new(false);
static HAD_RELATIVES: AtomicBool = AtomicBool::new(false);
/// What went to standard output and error before the process had events.
static EARLY_OUTPUT: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// For the page's owner, once its policy is set.
pub fn begin() {
    let run = run::get();
    if run.replica == Replica::None {
        follow::load_recording();
        if !run.recording {
            return;
        }
    } else if run.is_ordered() {
        let shepherd: Box<dyn Shepherd> =
            if run.replica == Replica::Primary { Box::new(Leader) } else { Box::new(follow::Follower) };
        scheduler::lock().engine.set_shepherd(shepherd);
    } else if run.mode == Some(Mode::Marked) {
        report::fail(format_args!(
            "a program that is marked by hand cannot be replicated under --policy free"
        ));
    }
    RING.store(link::map_part(region::JOURNAL.start, size_of::<Journal>()), Relaxed);
    note_relatives();
    (1..).zip(&EARLY_OUTPUT).for_each(|(fd, length)| note_output(fd, || length.load(Relaxed) as usize));
}

fn ring() -> &'static Journal {
    // SAFETY: `begin` has mapped it for good in every process that comes here, and any bytes are valid.
    unsafe { &*(RING.load(Relaxed) as *const Journal) }
}

fn partner() -> Partner {
    Partner::from_code(ring().partner.load(Acquire).into()).unwrap_or(Partner::Gone)
}

fn is_alone() -> bool {
    ALONE.load(SeqCst) || (run::get().replica != Replica::None && partner() == Partner::Gone)
}

pub fn leads() -> bool {
    run::get().replica == Replica::Primary && !is_alone()
}

pub fn follows() -> bool {
    run::get().replica == Replica::Secondary && !is_alone()
}

/// Whether threads come back from outside at ticks.
pub fn has_shepherd() -> bool {
    run::get().replica != Replica::None && run::get().is_ordered()
}

/// Gives up leading or following, because this run has gone where the journal cannot.
pub fn part() {
    if leads() || follows() {
        ring().parted.store(1, SeqCst);
    }
    ALONE.store(true, SeqCst);
}

/// Whether another process may ever have been at the other end of a descriptor.
pub fn note_relatives() -> bool {
    if !HAD_RELATIVES.load(Relaxed) && process::has_relatives() {
        HAD_RELATIVES.store(true, Relaxed);
    }
    HAD_RELATIVES.load(Relaxed)
}

/// Waits while the ring is full, which is what keeps a primary from running far ahead.
pub fn write(entry: &Entry) {
    let mut bytes = WRITER.lock();
    bytes.clear();
    entry.encode(&mut bytes);
    let mut rest = &bytes[ring().write(&bytes)..];
    while !rest.is_empty() {
        match (run::get().replica, tls::context()) {
            (Replica::None, Some(me)) => {
                link::call(me.number, Call::Flush, [0; 2]);
            }
            _ if leads() => sys::sleep(sys::MILLISECOND),
            _ => return,
        }
        rest = &rest[ring().write(rest)..];
    }
}

/// Tells the monitor which event wrote the next bytes of a standard stream, for it to name if they differ.
pub fn note_output(fd: c_int, length: impl FnOnce() -> usize) {
    if !(1..=2).contains(&fd) {
        return;
    }
    if run::get().mode.is_none() {
        EARLY_OUTPUT[fd as usize - 1].fetch_add(length() as u64, Relaxed);
    } else if leads() && !HAD_RELATIVES.load(Relaxed) {
        let thread = tls::context().map_or(1, |me| me.number);
        let event = Stamp { thread, count: link::slot(thread).count.load(Relaxed) };
        write(&Entry::Wrote { event, descriptor: fd as u64, length: length() as u64 });
    }
}

struct Leader;

impl Shepherd for Leader {
    fn admit(&mut self, tick: u64, knocking: &[Arrival], _: bool) -> Vec<Arrival> {
        if leads() {
            knocking.iter().for_each(|&arrival| write(&Entry::Back(tick, arrival)));
            ring().tick.store(tick, Release);
        }
        knocking.into()
    }

    fn is_following(&self) -> bool {
        false
    }
}
