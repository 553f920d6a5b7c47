//! Which sleeper is halted on which vCPU, and which has been woken since it last halted.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use crate::machine::VcpuCounts;

const AWAKE: u8 = 0;
const WOKEN: u8 = u8::MAX;

/// A state for every number that the guest can name: [`AWAKE`], [`WOKEN`], or one more than the vCPU on
/// which it last halted.
pub struct Sleepers {
    states: Box<[AtomicU8]>,
    hypercalls: AtomicU64,
    halts: AtomicU64,
}

impl Sleepers {
    pub fn new() -> Self {
        let states = (0..=u16::MAX).map(|_| AtomicU8::new(AWAKE)).collect();
        Self { states, hypercalls: AtomicU64::new(0), halts: AtomicU64::new(0) }
    }

    /// Whether `vcpu` is to halt. If not, the sleeper has used up its wake token.
    pub fn halt(&self, sleeper: u16, vcpu: u8) -> bool {
        self.hypercalls.fetch_add(1, Ordering::Relaxed);
        let next = |state| Some(if state == WOKEN { AWAKE } else { vcpu + 1 });
        let halts = self.state(sleeper).fetch_update(Ordering::SeqCst, Ordering::SeqCst, next) != Ok(WOKEN);
        self.halts.fetch_add(halts.into(), Ordering::Relaxed);
        halts
    }

    /// The vCPU to resume, if any.
    ///
    /// The token is left even then: an interrupt may have resumed the sleeper already, and it may be on
    /// its way to halting again.
    pub fn wake(&self, sleeper: u16) -> Option<u8> {
        self.hypercalls.fetch_add(1, Ordering::Relaxed);
        match self.state(sleeper).swap(WOKEN, Ordering::SeqCst) {
            AWAKE | WOKEN => None,
            halted => Some(halted - 1),
        }
    }

    pub fn counts(&self) -> VcpuCounts {
        VcpuCounts {
            hypercalls: self.hypercalls.load(Ordering::Relaxed),
            halts: self.halts.load(Ordering::Relaxed),
        }
    }

    fn state(&self, sleeper: u16) -> &AtomicU8 {
        &self.states[usize::from(sleeper)]
    }
}
