//! Model-specific registers. KVM takes them in batches, and stops without an error at the first that it
//! refuses.

use kvm_bindings::{KVM_MAX_MSR_ENTRIES, Msrs, kvm_msr_entry};
use kvm_ioctls::VcpuFd;

use super::error::{Attempt, Error};

pub const MTRR_DEFAULT: u32 = 0x2ff;
/// Enabled, with write-back as the type of all memory.
pub const MTRR_WRITE_BACK: u64 = 1 << 11 | 6;
pub const TSC_DEADLINE: u32 = 0x6e0;

/// Those of `indices` that this vCPU has. KVM's list also names some of features that it lacks.
pub fn read(vcpu: &VcpuFd, indices: &[u32]) -> Result<Vec<kvm_msr_entry>, Error> {
    let wanted: Vec<_> = indices.iter().map(|&index| kvm_msr_entry { index, ..Default::default() }).collect();
    let (mut rest, mut found) = (&wanted[..], Vec::new());
    while !rest.is_empty() {
        let mut batch = batch(rest)?;
        let count = vcpu.get_msrs(&mut batch).to("read a vCPU's MSRs")?;
        found.extend(&batch.as_slice()[..count]);
        let refused = count < batch.as_slice().len();
        rest = &rest[count + usize::from(refused)..];
    }
    Ok(found)
}

/// Sets them in order. One that KVM refuses must have the wanted value already.
pub fn write(vcpu: &VcpuFd, mut rest: &[kvm_msr_entry]) -> Result<(), Error> {
    while !rest.is_empty() {
        let batch = batch(rest)?;
        let count = vcpu.set_msrs(&batch).to("set a vCPU's MSRs")?;
        let refused = batch.as_slice().get(count);
        if let Some(entry) = refused
            && read(vcpu, &[entry.index])? != [*entry]
        {
            let why = format!("KVM refuses {:#x} in MSR {:#x}", entry.data, entry.index);
            return Err(std::io::Error::other(why)).to("set a vCPU's MSRs");
        }
        rest = &rest[count + usize::from(refused.is_some())..];
    }
    Ok(())
}

fn batch(entries: &[kvm_msr_entry]) -> Result<Msrs, Error> {
    let entries = &entries[..entries.len().min(KVM_MAX_MSR_ENTRIES - 1)];
    Msrs::from_entries(entries).map_err(std::io::Error::other).to("list MSRs")
}
