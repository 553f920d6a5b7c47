//! The processor's state at the kernel's 64-bit entry point, as the boot protocol demands it.

use kvm_bindings::{kvm_dtable, kvm_regs, kvm_segment};
use kvm_ioctls::VcpuFd;

use super::write;
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::layout::{BOOT_PARAMS, BOOT_STACK_TOP, GDT, GIB, HOLE, MIB, PAGE, PAGE_TABLES};
use crate::machine::kvm::memory::Memory;

/// Flat code at selector 0x10 and flat data at 0x18.
const DESCRIPTORS: [u64; 4] = [0, 0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff];

const CR0_PROTECTED_PAGED: u64 = 1 | 1 << 4 | 1 << 5 | 1 << 31;
const CR4_PAE: u64 = 1 << 5;
const EFER_LONG_MODE: u64 = 1 << 8 | 1 << 10;
const PRESENT_WRITABLE: u64 = 3;
const LARGE_PAGE: u64 = 1 << 7;

pub fn enter(vcpu: &VcpuFd, ram: &Memory, entry: u64) -> Result<(), Error> {
    write_words(ram, GDT, DESCRIPTORS.into_iter())?;
    write_identity_map(ram)?;

    let flat = kvm_segment { limit: u32::MAX, present: 1, s: 1, g: 1, ..Default::default() };
    let data = kvm_segment { selector: 0x18, type_: 3, db: 1, ..flat };
    let mut system = vcpu.get_sregs().to("read a vCPU's system registers")?;
    system.cs = kvm_segment { selector: 0x10, type_: 11, l: 1, ..flat };
    (system.ds, system.es, system.fs, system.gs, system.ss) = (data, data, data, data, data);
    system.gdt = kvm_dtable { base: GDT, limit: size_of_val(&DESCRIPTORS) as u16 - 1, ..Default::default() };
    system.idt = kvm_dtable::default();
    (system.cr0, system.cr3, system.cr4) = (CR0_PROTECTED_PAGED, PAGE_TABLES, CR4_PAE);
    system.efer = EFER_LONG_MODE;
    vcpu.set_sregs(&system).to("put a vCPU in long mode")?;

    let registers =
        kvm_regs { rip: entry, rsi: BOOT_PARAMS, rsp: BOOT_STACK_TOP, rflags: 2, ..Default::default() };
    vcpu.set_regs(&registers).to("point a vCPU at the kernel")
}

fn write_identity_map(ram: &Memory) -> Result<(), Error> {
    let (upper, directories) = (PAGE_TABLES + PAGE, PAGE_TABLES + 2 * PAGE);
    write_words(ram, PAGE_TABLES, [upper | PRESENT_WRITABLE].into_iter())?;
    write_words(
        ram,
        upper,
        (0..HOLE.end / GIB).map(|index| (directories + index * PAGE) | PRESENT_WRITABLE),
    )?;
    let pages = (0..HOLE.end).step_by(2 * MIB as usize);
    write_words(ram, directories, pages.map(|address| address | LARGE_PAGE | PRESENT_WRITABLE))
}

fn write_words(ram: &Memory, address: u64, words: impl Iterator<Item = u64>) -> Result<(), Error> {
    write(ram, address, &words.flat_map(u64::to_le_bytes).collect::<Vec<_>>())
}
