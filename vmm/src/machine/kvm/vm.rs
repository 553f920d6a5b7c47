//! A KVM virtual machine with its memory, interrupt controllers and vCPUs, not yet running.

use std::io;
use std::sync::Arc;

use kvm_bindings::{CpuId, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2, kvm_userspace_memory_region, kvm_xsave};
use kvm_ioctls::{Cap, Kvm, VcpuFd, VmFd};
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion};

use super::error::{Attempt, Error};
use super::memory::{self, Memory};
use super::{Host, cpuid, layout, software};
use crate::machine::Spec;
use crate::region::Region;

const NEEDED: [(Cap, &str); 6] = [
    (Cap::Irqchip, "an interrupt controller"),
    (Cap::TscDeadlineTimer, "the TSC deadline timer"),
    (Cap::ImmediateExit, "immediate exits"),
    (Cap::MpState, "control of vCPU states"),
    (Cap::AdjustClock, "an adjustable clock"),
    (Cap::Xsave, "XSAVE"),
];

pub struct Vm {
    pub host: Host,
    /// Fields are dropped in order, so these can no longer run when the memory goes.
    pub vcpus: Vec<VcpuFd>,
    pub fd: Arc<VmFd>,
    pub ram: Memory,
    /// The RAM and the shared region.
    pub memory: Memory,
}

impl Vm {
    pub fn new(kvm: &Kvm, host: Host, spec: &Spec, region: &Region) -> Result<Self, Error> {
        Self::adapted(kvm, host, spec, region, |_| {})
    }

    /// `adapt` has the last word on the processor.
    pub fn adapted(
        kvm: &Kvm,
        host: Host,
        spec: &Spec,
        region: &Region,
        adapt: impl Fn(&mut [kvm_cpuid_entry2]),
    ) -> Result<Self, Error> {
        if let Some((_, name)) = NEEDED.iter().find(|(capability, _)| !kvm.check_extension(*capability)) {
            return Err(Error::Lacks(name));
        }
        let fd = create(kvm)?;
        // It is larger only in a process that has asked for AMX, which we never do.
        if fd.check_extension_int(Cap::Xsave2) > size_of::<kvm_xsave>() as i32 {
            return Err(Error::Lacks("an XSAVE area of the usual size"));
        }
        let ram = memory::allocate(spec.memory_bytes).to("allocate the guest's memory")?;
        let memory = memory::with_region(&ram, region).to("map the shared region")?;
        // Memory first: once there are devices, each new slot waits out a grace period.
        for (slot, bank) in (0..).zip(memory.iter()) {
            let slot = kvm_userspace_memory_region {
                slot,
                flags: 0,
                guest_phys_addr: bank.start_addr().0,
                memory_size: bank.len(),
                userspace_addr: bank.as_ptr() as u64,
            };
            // SAFETY: the slots do not overlap, and their mappings outlive every vCPU.
            unsafe { fd.set_user_memory_region(slot) }.to("give the guest its memory")?;
        }
        fd.set_tss_address(layout::KVM_TSS).to("place KVM's task segment")?;
        // This must come before the vCPUs, which get their local APICs from it.
        fd.create_irq_chip().to("create the interrupt controllers")?;

        let supported = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES).to("ask KVM for its processor")?;
        let create_vcpu = |id: u32| {
            let mut vcpu = fd.create_vcpu(id.into()).to("create a vCPU")?;
            let mut leaves = cpuid::leaves(supported.as_slice(), id, spec.vcpus);
            if host == Host::Software {
                software::adapt_cpuid(&mut leaves);
                software::share_registers(&mut vcpu);
            }
            adapt(&mut leaves);
            let leaves = CpuId::from_entries(&leaves).map_err(io::Error::other).to("list CPUID leaves")?;
            vcpu.set_cpuid2(&leaves).to("describe the processor to KVM")?;
            Ok(vcpu)
        };
        let vcpus = (0..spec.vcpus).map(create_vcpu).collect::<Result<_, Error>>()?;
        Ok(Self { host, vcpus, fd: Arc::new(fd), ram, memory })
    }
}

pub fn set_xsave(vcpu: &VcpuFd, state: &kvm_xsave) -> Result<(), Error> {
    // SAFETY: `Vm::new` has checked that KVM reads no more than this structure.
    unsafe { vcpu.set_xsave(state) }.to("set a vCPU's vector registers")
}

/// Any signal, even a stop from the terminal, makes KVM give up creating a VM.
fn create(kvm: &Kvm) -> Result<VmFd, Error> {
    loop {
        match kvm.create_vm() {
            Err(error) if error.errno() == libc::EINTR => {}
            result => return result.to("create a virtual machine"),
        }
    }
}
