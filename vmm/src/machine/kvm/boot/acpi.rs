//! The least ACPI that tells a kernel of its processors. Distributions' kernels for virtual machines no
//! longer read MP tables.

use crate::machine::kvm::layout::{
    ACPI_CONTROL_PORT, ACPI_EVENT_PORT, ACPI_IRQ, ACPI_TABLES, IO_APIC, LOCAL_APIC, RESET_BIT, RESET_PORT,
};

const OEM: &[u8; 6] = b"IRSVMM";
const HEADER_SIZE: usize = 36;
const ROOT_POINTER_SIZE: usize = 36;

/// The tables as they lie at [`ACPI_TABLES`], the root pointer first.
pub fn tables(vcpus: u8) -> Vec<u8> {
    let mut image = vec![0; ROOT_POINTER_SIZE];
    let mut place = |table: Vec<u8>| {
        image.resize(image.len().next_multiple_of(64), 0);
        let address = ACPI_TABLES + image.len() as u64;
        image.extend(table);
        address
    };
    let definitions = place(table(b"DSDT", 2, &[]));
    let listed = [place(fixed_description(definitions)), place(interrupt_controllers(vcpus))];
    let root = place(table(b"XSDT", 1, listed.map(u64::to_le_bytes).as_flattened()));
    image[..ROOT_POINTER_SIZE].copy_from_slice(&root_pointer(root));
    image
}

fn root_pointer(root: u64) -> Vec<u8> {
    let length = (ROOT_POINTER_SIZE as u32).to_le_bytes();
    let mut pointer =
        [b"RSD PTR \0", &OEM[..], &[2], &[0; 4], &length, &root.to_le_bytes(), &[0; 4]].concat();
    pointer[8] = checksum(&pointer[..20]);
    pointer[32] = checksum(&pointer);
    pointer
}

/// The FADT. It does not claim "reduced hardware", which would unhook the serial ports' interrupts.
fn fixed_description(definitions: u64) -> Vec<u8> {
    const LEGACY_DEVICES: u16 = 1;
    const NO_VGA: u16 = 1 << 2;
    const NO_CMOS_CLOCK: u16 = 1 << 5;
    const NO_FIXED_BUTTONS: u32 = 1 << 4 | 1 << 5;
    const HAS_RESET_REGISTER: u32 = 1 << 10;
    const ONE_BYTE_PORT: [u8; 4] = [1, 8, 0, 1];

    let mut body = [0; 276 - HEADER_SIZE];
    let mut set =
        |offset: usize, bytes: &[u8]| body[offset - HEADER_SIZE..][..bytes.len()].copy_from_slice(bytes);
    set(46, &ACPI_IRQ.to_le_bytes());
    set(56, &ACPI_EVENT_PORT.to_le_bytes());
    set(64, &ACPI_CONTROL_PORT.to_le_bytes());
    // The lengths of those two blocks.
    set(88, &[4, 2]);
    set(109, &(LEGACY_DEVICES | NO_VGA | NO_CMOS_CLOCK).to_le_bytes());
    set(112, &(NO_FIXED_BUTTONS | HAS_RESET_REGISTER).to_le_bytes());
    set(116, &ONE_BYTE_PORT);
    set(120, &RESET_PORT.to_le_bytes());
    set(128, &[RESET_BIT]);
    set(140, &definitions.to_le_bytes());
    table(b"FACP", 6, &body)
}

/// The MADT. KVM wires each ISA interrupt to the pin of the same number, so there are no overrides.
fn interrupt_controllers(vcpus: u8) -> Vec<u8> {
    const HAS_8259: u32 = 1;
    let mut body = [LOCAL_APIC, HAS_8259].map(u32::to_le_bytes).concat();
    for id in 0..vcpus {
        // A local APIC: kind, length, processor, APIC id, enabled.
        body.extend([0, 8, id, id, 1, 0, 0, 0]);
    }
    // The I/O APIC: kind, length, id, then its address and first interrupt.
    body.extend([[1, 12, 0, 0], IO_APIC.to_le_bytes(), [0; 4]].concat());
    table(b"APIC", 4, &body)
}

fn table(signature: &[u8; 4], revision: u8, body: &[u8]) -> Vec<u8> {
    let length = ((HEADER_SIZE + body.len()) as u32).to_le_bytes();
    let mut table =
        [&signature[..], &length, &[revision, 0], OEM, b"IRSVMM  \x01\0\0\0IRSV\x01\0\0\0", body].concat();
    table[9] = checksum(&table);
    table
}

/// The byte that makes the sum zero.
fn checksum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn follow<'a>(image: &'a [u8], pointer: &[u8], signature: &[u8]) -> &'a [u8] {
        let table = &image[(u64::from_le_bytes(*pointer.first_chunk().unwrap()) - ACPI_TABLES) as usize..];
        let table = &table[..u32::from_le_bytes(*table[4..].first_chunk().unwrap()) as usize];
        assert_eq!((&table[..4], checksum(table)), (signature, 0));
        table
    }

    #[test]
    fn every_table_is_reached_from_the_root_and_sums_to_zero() {
        let image = tables(16);
        assert_eq!((checksum(&image[..20]), checksum(&image[..36])), (0, 0));
        let root = follow(&image, &image[24..], b"XSDT");
        follow(&image, &follow(&image, &root[36..], b"FACP")[140..], b"DSDT");
        assert_eq!(follow(&image, &root[44..], b"APIC").len(), 44 + 16 * 8 + 12);
    }
}
