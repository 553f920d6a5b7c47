//! One sleeper's wake token. `models/` checks this very file with loom, which is why it uses nothing but its
//! parent's atomics.

use super::atomic::AtomicU8;
use super::atomic::Ordering::SeqCst;

const AWAKE: u8 = 0;
const WOKEN: u8 = u8::MAX;

/// [`AWAKE`], [`WOKEN`], or one more than the vCPU on which the sleeper last halted.
#[derive(Default)]
pub struct Token(AtomicU8);

impl Token {
    /// Whether `vcpu` is to halt. If not, the token is used up.
    pub fn halt(&self, vcpu: u8) -> bool {
        let next = |state| Some(if state == WOKEN { AWAKE } else { vcpu + 1 });
        self.0.fetch_update(SeqCst, SeqCst, next) != Ok(WOKEN)
    }

    /// The vCPU to resume, if any.
    ///
    /// The token is left even then: an interrupt may have resumed the sleeper already, and it may be on
    /// its way to halting again.
    pub fn wake(&self) -> Option<u8> {
        match self.0.swap(WOKEN, SeqCst) {
            AWAKE | WOKEN => None,
            halted => Some(halted - 1),
        }
    }
}
