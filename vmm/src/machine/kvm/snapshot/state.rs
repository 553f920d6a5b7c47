//! The state that KVM holds for a stopped guest.

use kvm_bindings::{
    KVM_IRQCHIP_IOAPIC, KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, kvm_clock_data, kvm_debugregs,
    kvm_irqchip, kvm_lapic_state, kvm_mp_state, kvm_msr_entry, kvm_regs, kvm_sregs, kvm_vcpu_events,
    kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::VcpuFd;

use super::record::{Reader, Writer};
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::vm::{Vm, set_xsave};
use crate::machine::kvm::{host, msr};

const CHIPS: [u32; 3] = [KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, KVM_IRQCHIP_IOAPIC];
const SAVE: &str = "save the guest's state";
const RESTORE: &str = "restore the guest's state";

/// `listed` is KVM's list of the MSRs to save.
pub fn save(vm: &Vm, listed: &[u32], out: &mut Writer) -> Result<(), Error> {
    let mut msrs = listed.to_vec();
    msrs.push(msr::MTRR_DEFAULT);
    // The deadline arms a timer against the TSC, so it is restored last.
    msrs.sort_by_key(|index| *index == msr::TSC_DEADLINE);
    for vcpu in &vm.vcpus {
        save_vcpu(vcpu, &msrs, out)?;
    }
    for chip_id in CHIPS {
        let mut chip = kvm_irqchip { chip_id, ..Default::default() };
        vm.fd.get_irqchip(&mut chip).to(SAVE)?;
        out.put(&chip);
    }
    out.put(&vm.fd.get_clock().to(SAVE)?.clock);
    Ok(())
}

pub fn restore(vm: &Vm, saved: &mut Reader<'_>) -> Result<(), Error> {
    msr::move_tsc_far_off(&vm.vcpus[0])?;
    for vcpu in &vm.vcpus {
        restore_vcpu(vcpu, saved)?;
    }
    for _ in CHIPS {
        vm.fd.set_irqchip(&saved.take()?).to(RESTORE)?;
    }
    // With no flags the clock goes on from where it stopped, and the guest sees no stall.
    vm.fd.set_clock(&kvm_clock_data { clock: saved.take()?, ..Default::default() }).to(RESTORE)
}

fn save_vcpu(vcpu: &VcpuFd, msrs: &[u32], out: &mut Writer) -> Result<(), Error> {
    out.put(&vcpu.get_tsc_khz().to(SAVE)?);
    // First, because reading it delivers a pending INIT or start-up signal, which changes the rest.
    out.put(&vcpu.get_mp_state().to(SAVE)?);
    out.put(&vcpu.get_regs().to(SAVE)?);
    out.put(&system_registers(vcpu)?);
    out.put(&vcpu.get_xcrs().to(SAVE)?);
    out.put(&vcpu.get_xsave().to(SAVE)?);
    out.put(&vcpu.get_debug_regs().to(SAVE)?);
    out.put(&vcpu.get_lapic().to(SAVE)?);
    let mut msrs = msr::read(vcpu, msrs)?;
    rearm_deadline(&mut msrs);
    out.put(&(msrs.len() as u32));
    msrs.iter().for_each(|entry| out.put(entry));
    out.put(&vcpu.get_vcpu_events().to(SAVE)?);
    Ok(())
}

/// KVM clears a deadline when it passes, and its interrupt may not yet be in the local APIC. The restored vCPU would
/// then never have a timer again. One interrupt too many does no harm.
fn rearm_deadline(msrs: &mut [kvm_msr_entry]) {
    let now = msrs.iter().find(|entry| entry.index == msr::TSC).map_or(0, |entry| entry.data);
    let is_lost = |entry: &&mut kvm_msr_entry| entry.index == msr::TSC_DEADLINE && entry.data == 0;
    msrs.iter_mut().filter(is_lost).for_each(|entry| entry.data = now);
}

pub fn system_registers(vcpu: &VcpuFd) -> Result<kvm_sregs, Error> {
    const BUSY: u8 = 2;
    let mut registers = vcpu.get_sregs().to(SAVE)?;
    // AMD processors keep no busy bit in the task register, and KVM adds one as Intel's need it. Handed
    // back, it makes QEMU's emulation of an AMD processor ignore the I/O bitmap.
    if host::has_svm() {
        registers.tr.type_ &= !BUSY;
    }
    Ok(registers)
}

fn restore_vcpu(vcpu: &VcpuFd, saved: &mut Reader<'_>) -> Result<(), Error> {
    // The guest has calibrated itself, and not every processor can scale its TSC.
    if saved.take::<u32>()? != vcpu.get_tsc_khz().to(RESTORE)? {
        return Err(Error::StaleSnapshot);
    }
    vcpu.set_mp_state(saved.take::<kvm_mp_state>()?).to(RESTORE)?;
    vcpu.set_regs(&saved.take::<kvm_regs>()?).to(RESTORE)?;
    // Before the local APIC, whose base and mode it holds.
    vcpu.set_sregs(&saved.take::<kvm_sregs>()?).to(RESTORE)?;
    vcpu.set_xcrs(&saved.take::<kvm_xcrs>()?).to(RESTORE)?;
    set_xsave(vcpu, &saved.take::<kvm_xsave>()?)?;
    vcpu.set_debug_regs(&saved.take::<kvm_debugregs>()?).to(RESTORE)?;
    // Before the MSRs: a deadline is dropped unless the timer is in that mode.
    vcpu.set_lapic(&saved.take::<kvm_lapic_state>()?).to(RESTORE)?;
    // KVM takes TSC values within a second of each other to mean one clock, and keeps them in step.
    let msrs = (0..saved.take::<u32>()?).map(|_| saved.take::<kvm_msr_entry>());
    msr::write(vcpu, &msrs.collect::<Result<Vec<_>, _>>()?)?;
    // Last, because setting the registers drops a pending exception.
    vcpu.set_vcpu_events(&saved.take::<kvm_vcpu_events>()?).to(RESTORE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_of_zero_becomes_the_present_and_another_stays() {
        for (saved, restored) in [(0, 700), (900, 900)] {
            let entry = |(index, data)| kvm_msr_entry { index, data, ..Default::default() };
            let mut msrs = [(msr::TSC, 700), (msr::MTRR_DEFAULT, 0), (msr::TSC_DEADLINE, saved)].map(entry);
            rearm_deadline(&mut msrs);
            assert_eq!(msrs.map(|entry| entry.data), [700, 0, restored]);
        }
    }
}
