//! Where things are in the guest's physical memory and on its I/O ports.

use std::ops::Range;

pub const PAGE: u64 = 4096;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

pub const GDT: u64 = 0x1000;
pub const BOOT_PARAMS: u64 = 0x7000;
pub const BOOT_STACK_TOP: u64 = 0x9000;
/// The top-level table, the one below it, then a page directory for each GiB below [`HOLE`]'s end.
pub const PAGE_TABLES: u64 = 0x9000;
pub const CMDLINE: u64 = 0x2_0000;
/// RAM that a PC keeps for its firmware.
pub const FIRMWARE: Range<u64> = 0x9_fc00..MIB;
/// Within the range that a kernel searches for the root pointer.
pub const ACPI_TABLES: u64 = 0xe_0000;

/// No RAM is here. What does not fit below continues above.
pub const HOLE: Range<u64> = 3 * GIB..4 * GIB;
pub const SHARED_REGION: u64 = HOLE.start;
pub const IO_APIC: u32 = 0xfec0_0000;
pub const LOCAL_APIC: u32 = 0xfee0_0000;
/// Three pages that KVM needs on Intel processors. Its identity map is by default the page below.
pub const KVM_TSS: usize = 0xfffb_d000;

const _: () = assert!(SHARED_REGION + irs_abi::region::SIZE as u64 <= IO_APIC as u64);

pub const CONSOLE_PORT: u16 = 0x3f8;
pub const CONSOLE_IRQ: u32 = 4;
pub const AGENT_PORT: u16 = 0x2f8;
pub const AGENT_IRQ: u32 = 3;
/// ACPI's power management registers. A kernel insists on being told of them; nothing answers there.
pub const ACPI_EVENT_PORT: u16 = 0x600;
pub const ACPI_CONTROL_PORT: u16 = 0x604;
pub const ACPI_IRQ: u16 = 9;
pub const RESET_PORT: u16 = 0xcf9;
pub const RESET_BIT: u8 = 4;

/// The addresses that `bytes` of RAM take.
pub fn ram(bytes: u64) -> Vec<Range<u64>> {
    let low = bytes.min(HOLE.start);
    let banks = [0..low, HOLE.end..HOLE.end.saturating_add(bytes - low)];
    banks.into_iter().filter(|bank| !bank.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ram_continues_above_the_hole() {
        assert_eq!(ram(3 * GIB).len(), 1);
        assert_eq!(ram(5 * GIB), [0..3 * GIB, 4 * GIB..6 * GIB]);
    }
}
