//! The two back ends that make a guest's instructions repeat.

use std::sync::MutexGuard;

use crate::error::Failure;
use crate::machine::Spec;
use crate::machine::kvm::{Host, lockstep};
use crate::machine::qemu::icount;
use crate::machine::repeating::{Exit, Watch};
use crate::region::Region;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accel {
    /// One vCPU, whose instructions are counted.
    Qemu,
    /// Several in lockstep. There "an instruction" is a nanosecond of virtual time.
    Kvm,
}

impl Accel {
    /// As `--accel` spells it.
    pub fn name(self) -> &'static str {
        if self == Self::Qemu { "qemu" } else { "kvm" }
    }
}

pub enum Snapshot {
    Qemu(icount::Snapshot),
    Kvm(lockstep::Snapshot),
}

impl Snapshot {
    /// A boot that ends early gives what ended it.
    pub fn obtain(accel: Accel, spec: &Spec, watch: &mut Watch) -> Result<Result<Self, Exit>, Failure> {
        Ok(match accel {
            Accel::Qemu => icount::Snapshot::obtain(spec, watch)?.map(Self::Qemu),
            Accel::Kvm => lockstep::Snapshot::obtain(spec, watch)?.map(Self::Kvm),
        })
    }

    pub fn start(&self, region: &Region, seed: u64, is_disturbed: bool) -> Result<Guest, Failure> {
        match self {
            Self::Qemu(snapshot) => {
                let guest = snapshot.start(region, seed)?;
                is_disturbed.then(|| guest.disturb()).transpose()?;
                Ok(Guest::Qemu(guest))
            }
            Self::Kvm(snapshot) => {
                let mut guest = snapshot.start(region)?;
                guest.is_disturbed = is_disturbed;
                Ok(Guest::Kvm(guest))
            }
        }
    }

    /// Its name in a recording, and what a replay must find the same.
    pub fn identity(&self) -> (&'static str, String) {
        match self {
            Self::Qemu(snapshot) => ("QEMU", snapshot.version.clone()),
            Self::Kvm(snapshot) => (KVM, snapshot.describe()),
        }
    }

    /// Whether programs see the host's own processor, with its counter of cycles.
    pub fn shows_host(&self) -> bool {
        matches!(self, Self::Kvm(snapshot) if snapshot.host == Host::Software)
    }
}

pub const KVM: &str = "KVM";

pub enum Guest {
    Qemu(icount::Guest),
    Kvm(lockstep::Guest),
}

impl Guest {
    /// Only a guest in lockstep heeds `is_attentive`. On QEMU the executor wakes for all that needs attention.
    pub fn run(&mut self, is_attentive: bool, watch: &mut Watch) -> Result<Exit, Failure> {
        match self {
            Self::Qemu(guest) => guest.run(watch),
            Self::Kvm(guest) => guest.run(is_attentive, watch),
        }
    }

    /// In lockstep the monitor does by itself much that on QEMU it orders the executor to do.
    pub fn lockstep(&self) -> Option<MutexGuard<'_, lockstep::Turns>> {
        if let Self::Kvm(guest) = self { Some(guest.turns()) } else { None }
    }

    /// After this it no longer uses its region. One in lockstep runs only when it is asked to.
    pub fn kill(&mut self) {
        if let Self::Qemu(guest) = self {
            guest.kill();
        }
    }
}
