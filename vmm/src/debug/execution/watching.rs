//! Watchpoints: by debug registers, or where the machine has none, by an instrumented program's hooks.
//!
//! A hook comes a few instructions before its access. So it only makes the watch a suspect, and the thread
//! is then stepped until the memory changes.

use std::sync::atomic::Ordering::Relaxed;

use irs_abi::bell::Transport;
use irs_abi::debug::{PAUSED_AT_WATCH, STOP_STEP, STOP_WATCH, WATCHES};
use irs_abi::message::ToAgent;
use irs_sched::Thread;

use super::Execution;
use crate::debug::Result;
use crate::debug::traps::{self, Stop, Watch};

#[derive(Default)]
pub struct Watching {
    armed: Vec<Watch>,
    suspects: Vec<Suspect>,
    /// What each watch held when the program last went on, if steps are blind.
    values: Vec<(Watch, Vec<u8>)>,
}

struct Suspect {
    watch: Watch,
    thread: Thread,
    before: Vec<u8>,
    /// An access has been made by the time that this runs out, even if it changed nothing.
    stops_left: u32,
}

const MOST_STOPS_TO_ACCESS: u32 = 16;

impl Watching {
    fn hits(&self, why: u64) -> Vec<Watch> {
        let pieces = traps::pieces(&self.armed).take(WATCHES).enumerate();
        pieces.filter(|(index, _)| why & STOP_WATCH << index != 0).map(|(_, piece)| piece.0).collect()
    }

    pub fn suspect(&self) -> Option<Thread> {
        self.suspects.first().map(|suspect| suspect.thread)
    }
}

impl Execution {
    /// Software KVM runs user code natively, and lends it no debug registers.
    pub fn has_debug_registers(&self) -> bool {
        self.tracee.region.header().slow_kernel.load(Relaxed) == 0
    }

    /// QEMU's emulation hangs the guest if one instruction both ends a step and sets off a debug register.
    /// So there a step is made without them, and a write counts only if it changes the value.
    fn steps_blind(&self) -> bool {
        !self.watching.armed.is_empty()
            && self.tracee.region.header().transport.load(Relaxed) == Transport::Port as u32
    }

    /// For just before the program goes on. Says whether steps are blind.
    pub(super) fn note_values(&mut self) -> Result<bool> {
        let watches = if self.steps_blind() { self.watching.armed.clone() } else { Vec::new() };
        let read = |watch: Watch| Ok((watch, self.tracee.read(watch.address, watch.length as usize)?));
        self.watching.values = watches.into_iter().map(read).collect::<Result<_>>()?;
        Ok(self.steps_blind())
    }

    /// The watches that a stop is for.
    pub(super) fn watch_hits(&mut self, why: u64) -> Result<Vec<Watch>> {
        let mut hits = self.watching.hits(why);
        for (watch, before) in self.watching.values.clone() {
            if why & STOP_STEP != 0 || (hits.contains(&watch) && !watch.reads) {
                hits.retain(|hit| *hit != watch);
                hits.extend((self.tracee.read(watch.address, before.len())? != before).then_some(watch));
            }
        }
        Ok(hits)
    }

    pub(super) fn set_watches(&mut self, watches: &[Watch]) -> Result<()> {
        if self.watching.armed == watches {
            return Ok(());
        }
        self.watching.armed = watches.into();
        self.watching.suspects.retain(|suspect| watches.contains(&suspect.watch));
        if self.has_debug_registers() {
            self.freeze()?;
            let values = traps::debug_registers(watches).map(u64::to_le_bytes);
            self.tracee.tell(ToAgent::DebugRegisters {
                in_steps_too: (!self.steps_blind()).into(),
                values: values.as_flattened(),
            });
            return Ok(());
        }
        for (index, place) in self.control().watches.iter().enumerate() {
            let watch = watches.get(index).copied().unwrap_or(Watch { address: 0, length: 0, reads: false });
            place.start.store(watch.address, Relaxed);
            place.end.store(watch.address.saturating_add(watch.length), Relaxed);
            place.reads.store(watch.reads.into(), Relaxed);
        }
        Ok(())
    }

    /// `paused` is why the runtime has paused, if it has.
    pub(super) fn check_suspects(&mut self, stop: &mut Stop, paused: u32) -> Result<()> {
        for mut suspect in std::mem::take(&mut self.watching.suspects) {
            let Watch { address, length, reads } = suspect.watch;
            let has_changed = self.tracee.read(address, length as usize)? != suspect.before;
            suspect.stops_left -= 1;
            let is_over = suspect.stops_left == 0 || stop.thread != suspect.thread;
            let is_back_in_runtime = stop.arrived.is_some_and(|pc| self.runtime().contains(pc));
            if stop.thread == suspect.thread && (has_changed || (reads && (is_over || is_back_in_runtime))) {
                stop.watches.push(suspect.watch);
            } else if !is_over {
                self.watching.suspects.push(suspect);
            }
        }
        for (index, watch) in self.watching.armed.clone().into_iter().take(WATCHES).enumerate() {
            if paused & PAUSED_AT_WATCH << index != 0 {
                let before = self.tracee.read(watch.address, watch.length as usize)?;
                self.watching.suspects.retain(|suspect| suspect.watch != watch);
                let stops_left = MOST_STOPS_TO_ACCESS;
                self.watching.suspects.push(Suspect { watch, thread: stop.thread, before, stops_left });
            }
        }
        Ok(())
    }
}
