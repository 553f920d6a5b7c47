//! Does a boot loader's work, by Linux's 64-bit boot protocol.

mod acpi;
mod kernel;
mod long_mode;

use linux_loader::bootparam::{boot_e820_entry, boot_params};
use vm_memory::{ByteValued, Bytes, GuestAddress};

pub use self::kernel::has_note;
use super::error::Error;
use super::layout::{self, ACPI_TABLES, BOOT_PARAMS, CMDLINE, FIRMWARE, HOLE, PAGE, SHARED_REGION};
use super::memory::Memory;
use super::vm::Vm;
use super::{Host, msr, software};
use crate::machine::{KERNEL_ARGUMENTS, Spec};

/// We have no PCI bus or timer chip. A restore shifts the TSC against KVM's clock by the time that it
/// takes, which the watchdog would take for a fault.
const ARGUMENTS: &str = "pci=off no_timer_check tsc=nowatchdog";

const UNKNOWN_LOADER: u8 = 0xff;
const E820_RAM: u32 = 1;
const E820_RESERVED: u32 = 2;

/// Leaves a new VM about to run the kernel's first instruction.
pub fn load(vm: &Vm, spec: &Spec) -> Result<(), Error> {
    let ram = &vm.ram;
    let kernel = kernel::load(ram, &spec.kernel, vm.host)?;
    let mut params = boot_params { hdr: kernel.header, acpi_rsdp_addr: ACPI_TABLES, ..Default::default() };
    params.hdr.type_of_loader = UNKNOWN_LOADER;

    let cmdline = cmdline(vm.host, spec)?;
    let limit = params.hdr.cmdline_size as usize;
    if cmdline.len() > limit {
        return Err(Error::CmdlineTooLong { length: cmdline.len(), limit });
    }
    write(ram, CMDLINE, cmdline.as_bytes())?;
    params.hdr.cmd_line_ptr = CMDLINE as u32;

    let top = spec.memory_bytes.min(HOLE.start).min(u64::from(params.hdr.initrd_addr_max) + 1);
    let initramfs = top.saturating_sub(spec.initramfs.len() as u64) / PAGE * PAGE;
    if initramfs < kernel.end {
        return Err(Error::MemoryTooSmall);
    }
    write(ram, initramfs, &spec.initramfs)?;
    (params.hdr.ramdisk_image, params.hdr.ramdisk_size) = (initramfs as u32, spec.initramfs.len() as u32);

    let map = memory_map(spec.memory_bytes);
    params.e820_table[..map.len()].copy_from_slice(&map);
    params.e820_entries = map.len() as u8;
    write(ram, BOOT_PARAMS, params.as_slice())?;
    write(ram, ACPI_TABLES, &acpi::tables(vm.vcpus.len() as u8))?;

    vm.vcpus.iter().try_for_each(msr::set_as_firmware_would)?;
    long_mode::enter(&vm.vcpus[0], ram, kernel.entry)
}

fn cmdline(host: Host, spec: &Spec) -> Result<String, Error> {
    let rest = match host {
        Host::Software => software::kernel_arguments(spec.initramfs.len(), &spec.cmdline)?,
        _ => spec.cmdline.clone(),
    };
    Ok(format!("{KERNEL_ARGUMENTS} {ARGUMENTS} irs.shared={SHARED_REGION:#x} {rest}"))
}

fn memory_map(bytes: u64) -> Vec<boot_e820_entry> {
    let banks = layout::ram(bytes).into_iter().map(|bank| (bank.start.max(FIRMWARE.end)..bank.end, E820_RAM));
    let parts = [(0..FIRMWARE.start, E820_RAM), (FIRMWARE, E820_RESERVED)].into_iter().chain(banks);
    parts
        .map(|(part, r#type)| boot_e820_entry { addr: part.start, size: part.end - part.start, r#type })
        .collect()
}

fn write(ram: &Memory, address: u64, bytes: &[u8]) -> Result<(), Error> {
    ram.write_slice(bytes, GuestAddress(address)).map_err(|_| Error::MemoryTooSmall)
}
