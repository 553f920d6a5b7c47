//! Recognises the instructions that we carry out, in the encodings that compilers give them.

use kvm_bindings::kvm_regs;

const REX_W: u8 = 8;
const REX_X: u8 = 2;
const REX_B: u8 = 1;

/// Those with an operand hold its address.
#[derive(Debug, PartialEq, Eq)]
pub enum Instruction {
    Int3,
    Fwait,
    Ldmxcsr(u64),
    Xsave64(u64),
    Xrstor64(u64),
}

/// The instruction that `code` starts with, and its length.
pub fn decode(code: &[u8], registers: &kvm_regs) -> Option<(Instruction, u64)> {
    let (rex, rest) = match code {
        [0xcc, ..] => return Some((Instruction::Int3, 1)),
        [0x9b, ..] => return Some((Instruction::Fwait, 1)),
        [rex @ 0x40..=0x4f, rest @ ..] => (*rex, rest),
        _ => (0, code),
    };
    let [0x0f, 0xae, modrm, rest @ ..] = rest else { return None };
    let with_operand = match (modrm >> 3 & 7, rex & REX_W != 0) {
        (2, _) => Instruction::Ldmxcsr,
        (4, true) => Instruction::Xsave64,
        (5, true) => Instruction::Xrstor64,
        _ => return None,
    };
    let mut rest = rest;
    let (base, displacement) = memory_operand(rex, *modrm, &mut rest, registers)?;
    let length = (code.len() - rest.len()) as u64;
    let base = base.unwrap_or(registers.rip.wrapping_add(length));
    Some((with_operand(base.wrapping_add_signed(displacement)), length))
}

/// The sum of the operand's registers, which is `None` if it is relative to the next instruction, and its
/// displacement.
fn memory_operand(rex: u8, modrm: u8, rest: &mut &[u8], registers: &kvm_regs) -> Option<(Option<u64>, i64)> {
    let extended = |field: u8, bit| field & 7 | if rex & bit == 0 { 0 } else { 8 };
    let mode = modrm >> 6;
    let sib = if modrm & 7 == 4 { Some(*rest.split_off_first()?) } else { None };
    let base = sib.unwrap_or(modrm);
    let has_base = mode != 0 || base & 7 != 5;
    let displacement = match mode {
        0 if has_base => 0,
        1 => i64::from(*rest.split_off_first()? as i8),
        0 | 2 => i64::from(i32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?)),
        _ => return None,
    };
    let base = has_base.then(|| register(registers, extended(base, REX_B)));
    let Some(sib) = sib else { return Some((base, displacement)) };
    let index = match extended(sib >> 3, REX_X) {
        4 => 0,
        number => register(registers, number) << (sib >> 6),
    };
    Some((Some(base.unwrap_or(0).wrapping_add(index)), displacement))
}

fn register(all: &kvm_regs, number: u8) -> u64 {
    let low = [all.rax, all.rcx, all.rdx, all.rbx, all.rsp, all.rbp, all.rsi, all.rdi];
    let high = [all.r8, all.r9, all.r10, all.r11, all.r12, all.r13, all.r14, all.r15];
    [low, high].as_flattened()[usize::from(number)]
}

#[cfg(test)]
mod tests {
    use super::Instruction::*;
    use super::*;

    const REGISTERS: fn() -> kvm_regs =
        || kvm_regs { rip: 0x1000, rsp: 0x200, rdi: 0x30, r12: 0x4000, r13: 0x50000, ..Default::default() };

    #[test]
    fn finds_the_operand_in_every_addressing_mode() {
        let cases: [(&[u8], _); 7] = [
            (b"\x48\x0f\xae\x27", Xsave64(0x30)),
            (b"\x49\x0f\xae\x6d\xff", Xrstor64(0x4ffff)),
            (b"\x0f\xae\x54\x24\x04", Ldmxcsr(0x204)),
            (b"\x0f\xae\x15\xf0\xff\xff\xff", Ldmxcsr(0x1007 - 0x10)),
            (b"\x0f\xae\x14\x25\x78\x56\x00\x00", Ldmxcsr(0x5678)),
            (b"\x42\x0f\xae\x94\xa7\x01\x00\x00\x00", Ldmxcsr(0x30 + 4 * 0x4000 + 1)),
            (b"\x9b", Fwait),
        ];
        for (code, instruction) in cases {
            assert_eq!(
                decode(&[code, b"\x90"].concat(), &REGISTERS()),
                Some((instruction, code.len() as u64))
            );
            assert_eq!(decode(&code[..code.len() - 1], &REGISTERS()), None);
        }
    }

    #[test]
    fn knows_nothing_else() {
        // lfence, the 32-bit xsave, clflush, and ldmxcsr through a segment.
        for code in [&b"\x48\x0f\xae\xe8"[..], b"\x0f\xae\x27", b"\x0f\xae\x3f", b"\x65\x0f\xae\x17"] {
            assert_eq!(decode(code, &REGISTERS()), None);
        }
    }
}
