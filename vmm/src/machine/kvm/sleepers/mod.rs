//! Which sleeper is halted on which vCPU, and which has been woken since it last halted.

mod token;

use std::sync::atomic::{self, AtomicU64, Ordering};

use self::token::Token;
use crate::machine::VcpuCounts;

pub struct Sleepers {
    /// One for every number that the guest can name.
    tokens: Box<[Token]>,
    hypercalls: AtomicU64,
    halts: AtomicU64,
}

impl Sleepers {
    pub fn new() -> Self {
        let tokens = (0..=u16::MAX).map(|_| Token::default()).collect();
        Self { tokens, hypercalls: AtomicU64::new(0), halts: AtomicU64::new(0) }
    }

    /// Whether `vcpu` is to halt.
    pub fn halt(&self, sleeper: u16, vcpu: u8) -> bool {
        self.hypercalls.fetch_add(1, Ordering::Relaxed);
        let halts = self.tokens[usize::from(sleeper)].halt(vcpu);
        self.halts.fetch_add(halts.into(), Ordering::Relaxed);
        halts
    }

    /// The vCPU to resume, if any.
    pub fn wake(&self, sleeper: u16) -> Option<u8> {
        self.hypercalls.fetch_add(1, Ordering::Relaxed);
        self.tokens[usize::from(sleeper)].wake()
    }

    pub fn counts(&self) -> VcpuCounts {
        VcpuCounts {
            hypercalls: self.hypercalls.load(Ordering::Relaxed),
            halts: self.halts.load(Ordering::Relaxed),
        }
    }
}
