//! The processor of a guest in lockstep. It offers nothing that tells of the host's time or chance.

use kvm_bindings::kvm_cpuid_entry2 as Leaf;

use crate::machine::kvm::cpuid::KVM_FEATURES;
use crate::machine::kvm::{Host, host};

/// I/O without delays. KVM's clock, and all else that it would do behind our back, is left out.
const KEPT_KVM_FEATURES: u32 = 1 << 1;

const fn bits(numbers: &[u32]) -> u32 {
    match numbers {
        [] => 0,
        [first, rest @ ..] => 1 << *first | bits(rest),
    }
}

pub fn adapt(leaves: &mut [Leaf], host: Host) {
    for leaf in leaves {
        hide_chance(leaf);
        // On software KVM programs use the host's features whatever we say, and the kernel must save their registers.
        if host == Host::Hardware {
            limit_to_model(leaf);
        }
    }
}

fn hide_chance(leaf: &mut Leaf) {
    match (leaf.function, leaf.index) {
        // MONITOR, the TSC deadline and RDRAND.
        (1, _) => leaf.ecx &= !bits(&[3, 24, 30]),
        // TSC_ADJUST, transactions and RDSEED; timed pauses and RDPID.
        (7, 0) => (leaf.ebx, leaf.ecx) = (leaf.ebx & !bits(&[1, 4, 11, 18]), leaf.ecx & !bits(&[5, 22])),
        // What the later kinds of XSAVE store depends on when the host last switched.
        (0xd, 1) => leaf.eax = 0,
        (KVM_FEATURES, _) => (leaf.eax, leaf.edx) = (leaf.eax & KEPT_KVM_FEATURES, 0),
        // RDPRU.
        (0x8000_0008, _) => leaf.ebx &= !bits(&[4]),
        _ => {}
    }
}

/// x86-64-v3, with AES, carry-less multiplication, and what the kernel wants for itself.
fn limit_to_model(leaf: &mut Leaf) {
    match (leaf.function, leaf.index) {
        (1, _) => leaf.ecx &= bits(&[0, 1, 9, 12, 13, 19, 20, 21, 22, 23, 25, 26, 27, 28, 29, 31]),
        (7, 0) => {
            (leaf.eax, leaf.ebx, leaf.ecx, leaf.edx) = (0, leaf.ebx & bits(&[0, 3, 5, 7, 8, 9, 20]), 0, 0)
        }
        (7, _) => (leaf.eax, leaf.ebx, leaf.ecx, leaf.edx) = (0, 0, 0, 0),
        (0xd, 0) => (leaf.eax, leaf.edx) = (leaf.eax & bits(&[0, 1, 2]), 0),
        (0x8000_0001, _) => leaf.ecx &= bits(&[0, 1, 5, 8, 22]),
        _ => {}
    }
}

/// Its maker, family and caches are the host's, and C libraries choose their code by them.
pub fn describe(host: Host) -> String {
    let words = (0x8000_0002..=0x8000_0004).map(|leaf| host::cpuid(leaf, 0));
    let name: Vec<u8> =
        words.flat_map(|it| [it.eax, it.ebx, it.ecx, it.edx]).flat_map(u32::to_le_bytes).collect();
    let kind = if host == Host::Software { "software" } else { "hardware" };
    let name = String::from_utf8_lossy(&name);
    format!("{kind}, on {} ({:x})", name.trim_matches([' ', '\0']), host::cpuid(1, 0).eax)
}
