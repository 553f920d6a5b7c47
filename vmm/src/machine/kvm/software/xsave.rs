//! `xsave` and `xrstor`, in the standard format, which is also the one in which KVM hands over the state.
//!
//! Programs see the host's processor and use its vector registers whatever the guest's kernel believes.
//! A kernel told to do without these instructions would lose the upper halves at every context switch.

use std::ops::Range;
use std::sync::LazyLock;

use super::paging::{AddressSpace, Fault};
use crate::machine::kvm::host::cpuid;

pub type Area = [u8; 4096];

const X87: u64 = 1;
const SSE_OR_AVX: u64 = 6;
const X87_CONTROL: Range<usize> = 0..24;
const X87_REGISTERS: Range<usize> = 32..160;
const SSE_REGISTERS: Range<usize> = 160..416;
const MXCSR_AND_MASK: Range<usize> = 24..32;
const MXCSR: Range<usize> = 24..28;
const HEADER: Range<usize> = 512..576;
const IN_USE: Range<usize> = 512..520;
const X87_INITIAL_CONTROL_WORD: u16 = 0x37f;
const INITIAL_MXCSR: u32 = 0x1f80;
const ALIGNMENT: u64 = 64;

/// Where each component lies, by its bit. Asked once, because `cpuid` is slow in a virtual machine.
static PARTS: LazyLock<Vec<(u64, Range<usize>)>> = LazyLock::new(|| {
    let extended = (2..32).map(|bit| (bit, cpuid(0xd, bit))).filter(|(_, leaf)| leaf.ebx != 0);
    let extended = extended.map(|(bit, leaf)| (1 << bit, leaf.ebx as usize..(leaf.ebx + leaf.eax) as usize));
    let legacy = [(X87, X87_CONTROL), (X87, X87_REGISTERS), (2, SSE_REGISTERS)];
    legacy.into_iter().chain(extended).filter(|(_, part)| part.end <= size_of::<Area>()).collect()
});

fn parts(components: u64) -> impl Iterator<Item = Range<usize>> {
    PARTS.iter().filter(move |(bit, _)| components & bit != 0).map(|(_, part)| part.clone())
}

/// Stores the `wanted` components of `state` at `address`.
pub fn save(state: &Area, wanted: u64, space: &AddressSpace<'_>, address: u64) -> Result<(), Fault> {
    let at = placed(address)?;
    let mut before = [0; 8];
    space.read(at(&IN_USE), &mut before)?;
    let mxcsr = (wanted & SSE_OR_AVX != 0).then_some(MXCSR_AND_MASK);
    for part in parts(wanted).chain(mxcsr) {
        space.write(at(&part), &state[part])?;
    }
    space.write(
        at(&IN_USE),
        &(u64::from_le_bytes(before) & !wanted | not_initial(state) & wanted).to_le_bytes(),
    )
}

/// Loads the `wanted` components of `state` from `address`. `enabled` is XCR0.
pub fn restore(
    state: &mut Area,
    wanted: u64,
    enabled: u64,
    space: &AddressSpace<'_>,
    address: u64,
) -> Result<(), Fault> {
    let at = placed(address)?;
    let mut header = [0; HEADER.end - HEADER.start];
    space.read(at(&HEADER), &mut header)?;
    let stored = u64::from_le_bytes(word(&header));
    if stored & !enabled != 0 || header[8..24] != [0; 16] {
        return Err(Fault::Protection);
    }
    for part in parts(wanted & stored) {
        space.read(at(&part), &mut state[part])?;
    }
    parts(wanted & !stored).for_each(|part| state[part].fill(0));
    if wanted & !stored & X87 != 0 {
        state[..2].copy_from_slice(&X87_INITIAL_CONTROL_WORD.to_le_bytes());
    }
    set_in_use(state, in_use(state) & !wanted | stored & wanted);
    if wanted & SSE_OR_AVX != 0 {
        load_mxcsr(state, space, at(&MXCSR))?;
    }
    Ok(())
}

pub fn load_mxcsr(state: &mut Area, space: &AddressSpace<'_>, address: u64) -> Result<(), Fault> {
    space.read(address, &mut state[MXCSR])?;
    let allowed = u32::from_le_bytes(word(&state[MXCSR.end..])) | 0xffbf;
    if u32::from_le_bytes(word(&state[MXCSR])) & !allowed != 0 {
        return Err(Fault::Protection);
    }
    // KVM takes MXCSR only along with the SSE registers.
    set_in_use(state, in_use(state) | 2);
    Ok(())
}

/// Whether an unmasked x87 exception waits to be raised.
pub fn x87_exception_pending(state: &Area) -> bool {
    const ERROR_SUMMARY: u8 = 1 << 7;
    state[2] & ERROR_SUMMARY != 0
}

fn placed(address: u64) -> Result<impl Fn(&Range<usize>) -> u64, Fault> {
    let at = move |part: &Range<usize>| address.wrapping_add(part.start as u64);
    address.is_multiple_of(ALIGNMENT).then_some(at).ok_or(Fault::Protection)
}

/// The components that are not as a reset leaves them. The host's processor may count more as in use, depending on when
/// the host last switched, and the guest's memory is not to depend on that.
fn not_initial(state: &Area) -> u64 {
    let mut initial: Area = [0; _];
    initial[..2].copy_from_slice(&X87_INITIAL_CONTROL_WORD.to_le_bytes());
    let differing = PARTS.iter().filter(|(_, part)| state[part.clone()] != initial[part.clone()]);
    // Linux takes MXCSR for a part of the SSE registers.
    let mxcsr = if state[MXCSR] == INITIAL_MXCSR.to_le_bytes() { 0 } else { 2 };
    differing.fold(mxcsr, |components, (bit, _)| components | bit) & in_use(state)
}

fn in_use(state: &Area) -> u64 {
    u64::from_le_bytes(word(&state[IN_USE]))
}

fn set_in_use(state: &mut Area, components: u64) {
    state[IN_USE].copy_from_slice(&components.to_le_bytes());
}

fn word<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

#[cfg(test)]
mod tests {
    use super::super::paging::tests::{READ_ONLY_PAGE, mapped_ram};
    use super::*;

    fn state(fill: u8) -> Area {
        let mut state = [0; _];
        parts(3).for_each(|part| state[part].fill(fill));
        state[MXCSR_AND_MASK].copy_from_slice(&[fill, 0x1f, 0, 0, 0xff, 0xff, 0, 0]);
        set_in_use(&mut state, 3);
        state
    }

    #[test]
    fn only_the_wanted_components_move_and_absent_ones_are_initialised() {
        let ram = mapped_ram();
        let space = AddressSpace { memory: &ram, cr3: 0 };
        save(&state(1), 3, &space, 0xfc0).unwrap();
        let mut loaded = state(2);
        restore(&mut loaded, 3, 3, &space, 0xfc0).unwrap();
        assert_eq!(loaded, state(1));

        save(&state(4), 2, &space, 0).unwrap();
        restore(&mut loaded, 2, 3, &space, 0).unwrap();
        assert_eq!(
            [loaded[X87_REGISTERS.start], loaded[SSE_REGISTERS.start], loaded[MXCSR.start]],
            [1, 4, 4]
        );
        restore(&mut loaded, 3, 3, &space, 0).unwrap();
        assert_eq!((&loaded[..3], loaded[X87_REGISTERS.start], in_use(&loaded)), (&[0x7f, 3, 0][..], 0, 2));
    }

    #[test]
    fn what_a_processor_refuses_is_refused() {
        let ram = mapped_ram();
        let space = AddressSpace { memory: &ram, cr3: 0 };
        assert_eq!(save(&state(1), 3, &space, 8), Err(Fault::Protection));
        assert!(matches!(save(&state(1), 3, &space, READ_ONLY_PAGE), Err(Fault::Page { present: true, .. })));
        // A reserved bit of MXCSR, a component that is not enabled, and the compacted format.
        for (offset, byte) in [(MXCSR.end - 1, 0x80), (IN_USE.start, 7), (IN_USE.end + 7, 0x80)] {
            let mut damaged = state(1);
            damaged[offset] = byte;
            space.write(0, &damaged).unwrap();
            assert_eq!(restore(&mut state(2), 3, 3, &space, 0), Err(Fault::Protection));
        }
    }
}
