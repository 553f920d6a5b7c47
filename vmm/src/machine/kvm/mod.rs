//! Our own VMM. No KVM type leaves this module.

mod boot;
mod cpuid;
mod debug;
mod error;
mod exit;
mod host;
mod kick;
mod layout;
mod life;
pub(crate) mod lockstep;
mod memory;
mod msr;
mod seccomp;
mod serial;
mod sleepers;
mod snapshot;
mod software;
mod vcpus;
mod vm;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use irs_abi::bell::Transport;
use kvm_ioctls::Kvm;

use self::error::{Attempt, Error};
pub use self::host::{Host, probe, refusal};
use self::life::Life;
use self::vcpus::Controls;
use super::{Exits, Machine, Spec, VcpuCounts};
use crate::error::Failure;
use crate::region::Region;

struct KvmMachine {
    life: Arc<Life>,
    thread: Option<JoinHandle<()>>,
}

/// The kind of KVM here, or why there is none to use.
pub fn require() -> Result<Host, Failure> {
    match probe() {
        Host::Absent => Err(refusal().map_or(Error::Absent, Error::Refused).into()),
        Host::Denied => Err(Error::Denied.into()),
        usable => Ok(usable),
    }
}

/// Returns at once. The guest boots or is restored on a thread of its own, which reports to `exits`.
pub fn start(spec: Spec, region: Arc<Region>, exits: Arc<dyn Exits>) -> Result<Box<dyn Machine>, Failure> {
    let host = require()?;
    region.header().transport.store(Transport::PortWithHalt as u32, Ordering::Relaxed);
    region.header().slow_kernel.store((host == Host::Software).into(), Ordering::Relaxed);
    let life = Arc::new(Life {
        kvm: Kvm::new().to("open /dev/kvm")?,
        host,
        region,
        exits,
        controls: Controls::new(spec.vcpus),
        serial: OnceLock::new(),
        queueing: AtomicBool::new(false),
    });
    let guest = life.clone();
    let thread = thread::Builder::new().name("kvm".into()).spawn(move || guest.live(spec));
    Ok(Box::new(KvmMachine { life, thread: Some(thread.to("start a thread")?) }))
}

impl Machine for KvmMachine {
    fn notify_agent(&self) {
        if let Some(serial) = self.life.serial.get() {
            serial.notify_agent();
        }
    }

    fn vcpu_counts(&self) -> VcpuCounts {
        self.life.controls.sleepers.counts()
    }
}

impl Drop for KvmMachine {
    fn drop(&mut self) {
        self.life.controls.quit();
        if let Some(thread) = self.thread.take()
            && !self.life.queueing.load(Ordering::SeqCst)
        {
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}
