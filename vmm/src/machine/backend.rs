//! The choice of back end.

use std::sync::Arc;

use super::{Exits, Machine, Spec, host, kvm, qemu};
use crate::error::Failure;
use crate::region::Region;

pub enum Backend {
    Kvm(Spec),
    Qemu(Spec),
    Host,
}

impl Backend {
    /// As `--accel` spells it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Kvm(_) => "kvm",
            Self::Qemu(_) => "qemu",
            Self::Host => "host",
        }
    }

    /// Returns at once. The guest rings when it is ready.
    pub fn start(self, region: Arc<Region>, exits: Arc<dyn Exits>) -> Result<Box<dyn Machine>, Failure> {
        match self {
            Self::Kvm(spec) => kvm::start(spec, region, exits),
            Self::Qemu(spec) => qemu::start(spec, region, exits),
            Self::Host => host::start(region, exits),
        }
    }
}
