//! Reading a journal: a recording's all at once, a primary's as it comes.
//!
//! A secondary never runs ahead of the journal. Whichever thread needs more reads the ring, and wakes the
//! others that wait. It may stop following at any moment and go on by itself, because nothing is
//! written out that the secondary has not produced too.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use irs_abi::region;
use irs_abi::schedule::{Partner, Replica};
use irs_sched::engine::{Arrival, Shepherd};
use irs_sched::journal::{self, Action, Cue, Script};
use irs_sched::{Stamp, Thread};

use super::{ALONE, follows, is_alone, part, partner, ring};
use crate::lock::Mutex;
use crate::sys::{MILLISECOND, PAGE};
use crate::thread::Context;
use crate::{link, run, tls};

/// With this much read and not followed, an idle thread reads no more, so that the ring fills.
const MOST_HELD_BYTES: usize = 8 << 20;
const FIRST_NAP: u64 = MILLISECOND / 2;
/// The turn's holder stops everyone while it waits, so it looks more often than an idle thread.
const LONGEST_NAP_IN_TURN: u64 = 4 * MILLISECOND;
const LONGEST_NAP: u64 = 16 * MILLISECOND;

static READER: Mutex<Option<Reader>> = Mutex::new(None);

#[derive(Default)]
struct Reader {
    script: Script,
    unparsed: Vec<u8>,
    /// Whether the script has all that will ever come.
    is_whole: bool,
    /// The last tick that was followed.
    tick: u64,
    waiting: BTreeSet<Thread>,
}

impl Reader {
    /// Gives whether there was anything new.
    fn read_on(&mut self) -> bool {
        self.is_whole = partner() == Partner::Finished;
        let before = self.unparsed.len();
        let has_news = ring().read(&mut self.unparsed).is_ok() && self.unparsed.len() > before;
        self.parse();
        has_news
    }

    fn parse(&mut self) {
        if journal::decode(&mut self.unparsed, |entry| self.script.add(entry)).is_err() {
            part();
        }
    }
}

/// Takes in the outside calls of the recording that is to be replayed.
pub(super) fn load_recording() {
    let settings = link::common().0;
    let length = settings.call_bytes.load(Relaxed) as usize;
    if length == 0 {
        return;
    }
    let offset = (settings.plan_bytes.load(Relaxed) as usize).next_multiple_of(PAGE);
    let start = link::map_part(region::PLAN.start + offset, length);
    // SAFETY: the mapping stays, and the monitor wrote it before the program started.
    let unparsed = unsafe { core::slice::from_raw_parts(start as *const u8, length) }.into();
    READER.lock().insert(Reader { unparsed, is_whole: true, ..Reader::default() }).parse();
}

/// Whether outside calls have a script.
pub(super) fn is_scripted() -> bool {
    let run = run::get();
    let is_replay = run.owner && link::common().0.call_bytes.load(Relaxed) != 0;
    (is_replay || run.replica == Replica::Secondary) && !is_alone()
}

/// Waits until `look` finds something. Gives `None` if this process goes on alone.
fn await_news<R>(has_turn: bool, mut look: impl FnMut(&mut Reader) -> Option<R>) -> Option<R> {
    let me = tls::context()?;
    let mut nap = FIRST_NAP;
    loop {
        let mut guard = READER.lock();
        let reader = guard.get_or_insert_default();
        reader.waiting.remove(&me.number);
        if is_alone() {
            return None;
        }
        if let Some(found) = look(reader) {
            return Some(found);
        }
        let may_read = !reader.is_whole && (has_turn || reader.script.held_bytes() < MOST_HELD_BYTES);
        if may_read && (reader.read_on() || reader.is_whole) {
            core::mem::take(&mut reader.waiting).into_iter().for_each(|thread| Context::of(thread).wake());
            continue;
        }
        reader.waiting.insert(me.number);
        drop(guard);
        me.parker.sleep(nap);
        nap = (2 * nap).min(if has_turn { LONGEST_NAP_IN_TURN } else { LONGEST_NAP });
    }
}

pub(super) fn cue(me: &Context, number: u64, action: Action) -> Cue {
    let has_turn = action != Action::Input;
    let cue = await_news(has_turn, |reader| {
        let is_past = has_turn && reader.script.sealed_tick() > reader.tick;
        let never_comes = reader.is_whole || (!has_turn && me.cancel_pending.load(Relaxed));
        reader
            .script
            .cue(me.number, number, action)
            .or(never_comes.then_some(Cue::Absent))
            .or(is_past.then_some(Cue::Other))
    });
    if cue == Some(Cue::Other) {
        part();
    }
    cue.unwrap_or(Cue::Absent)
}

/// As [`Script::gate`], if the answer is at hand.
pub fn try_gate(at: Stamp) -> Option<(Vec<Stamp>, u64)> {
    READER.lock().as_mut().filter(|_| follows())?.script.gate(at)
}

/// Waits for [`Script::gate`] to have an answer. Gives `None` if this process goes on alone.
pub fn await_gate(at: Stamp) -> Option<(Vec<Stamp>, u64)> {
    await_news(false, |reader| {
        let is_reached = |horizon: Stamp| link::slot(horizon.thread).count.load(Relaxed) >= horizon.count;
        if reader.is_whole && reader.script.horizons().all(is_reached) {
            ALONE.store(true, SeqCst);
        }
        reader.script.gate(at)
    })
}

pub(super) struct Follower;

impl Shepherd for Follower {
    fn admit(&mut self, tick: u64, knocking: &[Arrival], is_idle: bool) -> Vec<Arrival> {
        let arrivals = await_news(true, |reader| {
            reader.tick = tick;
            reader.script.arrivals(tick).map(Some).or(reader.is_whole.then_some(None))
        });
        match arrivals.flatten() {
            Some(arrivals) if is_idle && arrivals.is_empty() => part(),
            Some(arrivals) => return arrivals,
            None => ALONE.store(true, SeqCst),
        }
        knocking.into()
    }

    fn is_following(&self) -> bool {
        follows()
    }
}
