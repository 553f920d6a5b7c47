//! The processor that the guest sees: one package, with a single-threaded core for each vCPU.

use kvm_bindings::{KVM_CPUID_FLAG_SIGNIFCANT_INDEX, kvm_cpuid_entry2 as Leaf};

const FEATURES: u32 = 1;
const INTEL_CACHES: u32 = 4;
const MORE_FEATURES: u32 = 7;
const COUNTERS: u32 = 0xa;
const EXTENDED_STATE: u32 = 0xd;
const TOPOLOGIES: [u32; 2] = [0xb, 0x1f];
pub const KVM_FEATURES: u32 = 0x4000_0001;
const AMD_FEATURES: u32 = 0x8000_0001;
const AMD_SIZES: u32 = 0x8000_0008;
const AMD_CACHES: u32 = 0x8000_001d;
const AMD_TOPOLOGY: u32 = 0x8000_001e;
const AMD_COUNTERS: u32 = 0x8000_0022;

const VMX: u32 = 1 << 5;
const TSC_DEADLINE: u32 = 1 << 24;
const HYPERVISOR: u32 = 1 << 31;
const MANY_PROCESSORS: u32 = 1 << 28;
const SHADOW_STACK: u32 = 1 << 7;
const BRANCH_TRACKING: u32 = 1 << 20;
const AMX_FEATURES: u32 = 1 << 22 | 1 << 24 | 1 << 25;
/// Hosts before Linux 6.4 offer the first of these without the second, and then refuse to enable it.
const AMX_STATE: u32 = 1 << 17 | 1 << 18;
const SVM: u32 = 1 << 2;
const AMD_CORE_COUNTERS: u32 = 1 << 23;
/// Asynchronous page faults, in their three forms. One in flight would be lost from a snapshot.
const ASYNC_FAULTS: u32 = 1 << 4 | 1 << 10 | 1 << 14;

/// The leaves of vCPU `id` out of `count`, from those that KVM supports.
///
/// Features whose state a snapshot would not hold are hidden: nested virtualisation, performance
/// counters, control-flow enforcement and AMX.
pub fn leaves(supported: &[Leaf], id: u32, count: u32) -> Vec<Leaf> {
    let id_bits = count.next_power_of_two().ilog2();
    let mut leaves: Vec<Leaf> =
        supported.iter().filter(|leaf| !TOPOLOGIES.contains(&leaf.function)).copied().collect();
    for leaf in &mut leaves {
        match (leaf.function, leaf.index) {
            (FEATURES, _) => {
                leaf.ebx = id << 24 | 1 << id_bits << 16 | leaf.ebx & 0xffff;
                leaf.ecx = leaf.ecx & !VMX | TSC_DEADLINE | HYPERVISOR;
                leaf.edx |= MANY_PROCESSORS;
            }
            (INTEL_CACHES, _) if is_cache(leaf) => {
                let others = (1 << id_bits) - 1;
                leaf.eax = others << 26 | cache_shared_with(leaf, others);
            }
            (AMD_CACHES, _) if is_cache(leaf) => leaf.eax = cache_shared_with(leaf, count - 1),
            (MORE_FEATURES, 0) => {
                leaf.ecx &= !SHADOW_STACK;
                leaf.edx &= !(BRANCH_TRACKING | AMX_FEATURES);
            }
            (EXTENDED_STATE, 0) => leaf.eax &= !AMX_STATE,
            (COUNTERS | AMD_COUNTERS, _) => (leaf.eax, leaf.ebx, leaf.ecx, leaf.edx) = (0, 0, 0, 0),
            (KVM_FEATURES, _) => leaf.eax &= !ASYNC_FAULTS,
            (AMD_FEATURES, _) => leaf.ecx &= !(SVM | AMD_CORE_COUNTERS),
            (AMD_SIZES, _) => leaf.ecx = id_bits << 12 | (count - 1),
            (AMD_TOPOLOGY, _) => (leaf.eax, leaf.ebx, leaf.ecx) = (id, id, 0),
            _ => {}
        }
    }
    for function in TOPOLOGIES.into_iter().filter(|name| supported.iter().any(|leaf| leaf.function == *name))
    {
        // Threads, cores, and the end of the list: each level's bits of the id, size and kind.
        for (index, (eax, ebx, kind)) in (0..).zip([(0, 1, 1), (id_bits, count, 2), (0, 0, 0)]) {
            let (flags, ecx) = (KVM_CPUID_FLAG_SIGNIFCANT_INDEX, kind << 8 | index);
            leaves.push(Leaf { function, index, flags, eax, ebx, ecx, edx: id, ..Default::default() });
        }
    }
    leaves
}

fn is_cache(leaf: &Leaf) -> bool {
    leaf.eax & 0x1f != 0
}

/// A cache's `eax`, such that the third level is common to all cores and the others are private.
fn cache_shared_with(leaf: &Leaf, others: u32) -> u32 {
    let level = leaf.eax >> 5 & 7;
    leaf.eax & 0x3fff | if level >= 3 { others << 14 } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The fifth of six vCPUs, on a host whose every field is full of its own topology.
    fn leaf(function: u32, index: u32) -> Leaf {
        let host =
            |function, index, eax| Leaf { function, index, eax, ebx: !0, ecx: !0, ..Default::default() };
        let cache = |function, index, level: u32| host(function, index, 0xffff_c001 | level << 5);
        let supported = [
            host(FEATURES, 0, 0),
            cache(INTEL_CACHES, 0, 1),
            cache(INTEL_CACHES, 1, 3),
            host(INTEL_CACHES, 2, 0),
            host(0xb, 0, 7),
            host(EXTENDED_STATE, 0, 1 << 17 | 0xe7),
            host(AMD_SIZES, 0, 0),
            cache(AMD_CACHES, 0, 3),
            host(AMD_TOPOLOGY, 0, 9),
        ];
        let leaves = leaves(&supported, 4, 6);
        assert!(leaves.iter().all(|leaf| leaf.function != 0x1f), "a leaf that the host lacks was added");
        *leaves.iter().find(|leaf| (leaf.function, leaf.index) == (function, index)).unwrap()
    }

    #[test]
    fn every_leaf_gives_the_same_apic_id() {
        let ids =
            [leaf(FEATURES, 0).ebx >> 24, leaf(0xb, 0).edx, leaf(0xb, 1).edx, leaf(AMD_TOPOLOGY, 0).eax];
        assert_eq!(ids, [4; 4]);
    }

    #[test]
    fn half_of_amx_is_not_offered() {
        assert_eq!(leaf(EXTENDED_STATE, 0).eax, 0xe7);
    }

    #[test]
    fn the_cores_share_a_package_and_the_last_cache() {
        assert_eq!((leaf(0xb, 0).eax, leaf(0xb, 0).ebx), (0, 1));
        assert_eq!((leaf(0xb, 1).eax, leaf(0xb, 1).ebx, leaf(0xb, 1).ecx), (3, 6, 0x201));
        assert_eq!(leaf(0xb, 2).ecx, 2);
        assert_eq!(leaf(AMD_SIZES, 0).ecx, 0x3005);
        assert_eq!(leaf(INTEL_CACHES, 0).eax, 7 << 26 | 0x21);
        assert_eq!(leaf(INTEL_CACHES, 1).eax, 7 << 26 | 7 << 14 | 0x61);
        assert_eq!(leaf(INTEL_CACHES, 2).eax, 0);
        assert_eq!(leaf(AMD_CACHES, 0).eax, 5 << 14 | 0x61);
    }
}
