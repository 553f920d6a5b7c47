//! One call whose other end may be outside the process: its entry in the journal, and its script.

use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::schedule::{Partner, Replica};
use irs_sched::journal::{Action, Cue, Entry, OutsideCall, Reply};

use super::{follow, follows, has_shepherd, leads, note_relatives, partner, write};
use crate::api::time::real_now;
use crate::run;
use crate::sys::SECOND;
use crate::thread::Context;
use crate::visit::{Attempt, Cut};

/// How long a peer gets to do what it did in the first run, when that run is over.
const PATIENCE: u64 = 10 * SECOND;

/// Set when a replay has waited for a peer in vain.
static PEER_IS_GONE: AtomicBool = AtomicBool::new(false);

pub struct Exchange {
    me: &'static Context,
    number: u64,
    action: Action,
    is_logged: bool,
    /// What came of this call in the first run, once a try has found out.
    pub script: Option<OutsideCall>,
}

impl Exchange {
    /// `external` is whether the other end is certainly outside this process.
    pub fn begin(me: &'static Context, action: Action, external: bool) -> Self {
        let run = run::get();
        let calls = &me.own().outside_calls;
        calls.set(calls.get() + u64::from(run.mode.is_some()));
        let is_logged = match run.replica {
            Replica::None => run.recording && (external || note_relatives()),
            _ => leads(),
        };
        Self { me, number: calls.get(), action, is_logged, script: None }
    }

    pub fn is_logged(&self) -> bool {
        self.is_logged
    }

    /// Whether the bytes that are read go into the journal. Standard input reaches both runs anyway, and so
    /// does what the process says to itself.
    pub fn keeps_data(&self) -> bool {
        self.is_logged
            && self.action == Action::Read
            && (run::get().replica == Replica::None || note_relatives())
    }

    /// Fetches the script. Gives `Some(false)` if the first run's try found nothing ready.
    pub fn consult(&mut self) -> Option<bool> {
        match follow::is_scripted().then(|| follow::cue(self.me, self.number, self.action))? {
            Cue::Balk => Some(false),
            Cue::Call(call) => {
                self.script = Some(call);
                Some(true)
            }
            Cue::Absent | Cue::Other => None,
        }
    }

    /// Whether this try may make the call: as it was in the first run, or else as `probe` finds.
    pub fn is_ready(&mut self, attempt: &mut Attempt, probe: impl FnOnce() -> bool) -> bool {
        let is_ready = self.consult().unwrap_or_else(probe);
        match self.script.as_ref().map(|call| call.reply) {
            Some(Reply::TimedOut) => attempt.cut_short(Cut::TimedOut),
            Some(Reply::Interrupted) => attempt.cut_short(Cut::Interrupted),
            // Under a shepherd, a try in vain has its place in the order too.
            _ if !is_ready && self.is_logged && has_shepherd() => write(&Entry::Balked(self.me.number)),
            _ => return is_ready,
        }
        false
    }

    /// Ends a call that was never made.
    pub fn cut(&mut self, cut: Cut) {
        let reply = match cut {
            Cut::TimedOut => Reply::TimedOut,
            Cut::Interrupted => Reply::Interrupted,
            Cut::Cancelled => return,
        };
        self.go_ahead();
        self.end(reply, Vec::new());
    }

    /// After a try in vain, the call ends all the same. Its result is the next thing in the script.
    pub fn go_ahead(&mut self) {
        if self.script.is_none() && has_shepherd() {
            self.consult();
        }
    }

    pub fn end(&self, reply: Reply, data: Vec<u8>) {
        if self.is_logged {
            let Self { me, number, action, .. } = *self;
            write(&Entry::Call(OutsideCall { thread: me.number, number, action, reply, data }));
        }
    }

    /// Whether a scripted call may go without its peer. A secondary's may not, since it may have to go on.
    pub fn can_pretend(&self) -> bool {
        run::get().replica == Replica::None && self.action != Action::Input
    }

    /// Repeats `is_there`, which waits a little, until the peer has done what it did in the first run. Gives
    /// false if there is no peer, or no more reason to wait for it.
    pub fn await_peer(&self, mut is_there: impl FnMut() -> bool) -> bool {
        let can_pretend = self.can_pretend();
        if can_pretend && (PEER_IS_GONE.load(Relaxed) || !note_relatives()) {
            return false;
        }
        let mut since = None;
        while !is_there() {
            let is_secondary = run::get().replica == Replica::Secondary;
            let is_timed = can_pretend || (is_secondary && partner() == Partner::Finished);
            let is_late = is_timed && *since.get_or_insert_with(real_now) + PATIENCE < real_now();
            if is_late || (is_secondary && !follows()) {
                PEER_IS_GONE.store(true, Relaxed);
                return false;
            }
        }
        true
    }
}
