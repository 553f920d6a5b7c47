//! The measures that software KVM needs. None of this runs on hardware.
//!
//! There, ring 3 runs natively and sees the host's processor, while ring 0 is interpreted at about a
//! million instructions a second by an interpreter that lacks some. So the guest's kernel must avoid what
//! it can, we carry out the rest, and every instruction saved is a microsecond. The kernel's half of this
//! is `images/software-kvm.patch`.

mod decode;
mod instruction;
mod paging;
mod string;
mod xsave;

use kvm_bindings::kvm_cpuid_entry2;
use kvm_ioctls::{SyncReg, VcpuFd};

pub use self::instruction::carry_out;
pub use self::string::Repeat;
use super::cpuid::KVM_FEATURES;

/// The name of the ELF note by which the patch makes itself known.
pub const KERNEL_NOTE: &[u8] = b"irs-vmm";

/// `clearcpuid` hides a feature from the kernel alone; programs keep it. Most of these bring instructions
/// that the interpreter lacks. ERMS, FSRM and FSRS would have short strings moved byte by byte.
pub const KERNEL_ARGUMENTS: &str = "irs.software_kvm \
    clearcpuid=cx16,popcnt,smap,fsgsbase,serialize,waitpkg,pku,xsaveopt,xsavec,xsaves,erms,fsrm,395 \
    rodata=off noreplace-smp reboot=acpi rcupdate.rcu_expedited=1 thp_anon=64K:always";

const POWER_MANAGEMENT: u32 = 0x8000_0007;
const INVARIANT_TSC: u32 = 1 << 8;
/// KVM's clock with its stable flag, and I/O without delays.
const KEPT_KVM_FEATURES: u32 = 1 << 3 | 1 << 24 | 1 << 1;

pub fn adapt_cpuid(leaves: &mut [kvm_cpuid_entry2]) {
    for leaf in leaves {
        match leaf.function {
            // Ring 3 reads the host's own TSC, which jumps across a restore. KVM's clock allows for that.
            POWER_MANAGEMENT => leaf.edx &= !INVARIANT_TSC,
            // The others cost more instructions than they save. Paravirtual TLB flushes would also let
            // a page be freed while we copy it.
            KVM_FEATURES => leaf.eax &= KEPT_KVM_FEATURES,
            _ => {}
        }
    }
}

/// Has every exit bring the registers along, which saves two system calls on most.
pub fn share_registers(vcpu: &mut VcpuFd) {
    vcpu.set_sync_valid_reg(SyncReg::Register);
    vcpu.set_sync_valid_reg(SyncReg::SystemRegister);
}
