//! Copies and fills memory for the guest's kernel, which would spend a microsecond on each word.

use kvm_bindings::kvm_regs;
use kvm_ioctls::{SyncReg, VcpuFd};

use super::paging::{Access, AddressSpace, Fault};
use crate::machine::kvm::layout::{MIB, PAGE};
use crate::machine::kvm::memory::Memory;

/// The most that one exit does, so that the vCPU can be stopped soon whatever the guest asks.
const MOST: u64 = 4 * MIB;

/// `rep movsb` or `rep stosb`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    Move,
    Store,
}

impl Repeat {
    /// Advances the registers as the instruction would, and stops short of any fault.
    pub fn perform(self, vcpu: &mut VcpuFd, memory: &Memory) {
        let shared = vcpu.sync_regs_mut();
        self.advance(&AddressSpace { memory, cr3: shared.sregs.cr3 }, &mut shared.regs);
        vcpu.set_sync_dirty_reg(SyncReg::Register);
    }

    fn advance(self, space: &AddressSpace<'_>, registers: &mut kvm_regs) {
        let leave = registers.rcx.saturating_sub(MOST);
        while registers.rcx > leave
            && let Ok(done) = self.step(space, registers)
        {
            registers.rcx -= done;
            registers.rdi = registers.rdi.wrapping_add(done);
            if self == Self::Move {
                registers.rsi = registers.rsi.wrapping_add(done);
            }
        }
    }

    fn step(self, space: &AddressSpace<'_>, registers: &kvm_regs) -> Result<u64, Fault> {
        let target = space.piece(registers.rdi, registers.rcx.min(PAGE), Access::Write)?;
        let length = target.len();
        Ok(match self {
            Self::Move => {
                let source = space.piece(registers.rsi, length as u64, Access::Read)?;
                source.copy_to_volatile_slice(target);
                source.len() as u64
            }
            Self::Store => {
                target.copy_from(&[registers.rax as u8; PAGE as usize]);
                length as u64
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::paging::tests::{ABSENT_PAGE, READ_ONLY_PAGE, mapped_ram};
    use super::*;

    #[test]
    fn a_fill_and_a_copy_go_as_far_as_the_first_fault() {
        let ram = mapped_ram();
        let space = AddressSpace { memory: &ram, cr3: 0 };
        let mut fill = kvm_regs { rax: 0x107, rdi: 10, rcx: u64::MAX, ..Default::default() };
        Repeat::Store.advance(&space, &mut fill);
        assert_eq!((fill.rdi, u64::MAX - fill.rcx, fill.rsi), (READ_ONLY_PAGE, READ_ONLY_PAGE - 10, 0));

        let mut copy = kvm_regs { rsi: 5, rdi: 2 * MIB, rcx: MIB, ..Default::default() };
        Repeat::Move.advance(&space, &mut copy);
        assert_eq!(
            (copy.rsi, copy.rdi, copy.rcx),
            (ABSENT_PAGE, 2 * MIB + ABSENT_PAGE - 5, MIB - ABSENT_PAGE + 5)
        );
        let mut copied = vec![1; ABSENT_PAGE as usize];
        space.read(2 * MIB, &mut copied).unwrap();
        assert_eq!(
            copied,
            [vec![0; 5], vec![7; READ_ONLY_PAGE as usize - 10], vec![0; PAGE as usize + 5]].concat()
        );
    }
}
