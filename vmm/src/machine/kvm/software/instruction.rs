//! Carries out an instruction that KVM has handed back. One that we do not know is an error.

use kvm_bindings::{KVM_INTERNAL_ERROR_EMULATION, kvm_regs, kvm_sregs, kvm_xsave};
use kvm_ioctls::{SyncReg, VcpuFd};

use super::decode::{Instruction, decode};
use super::paging::{Access, AddressSpace, Fault};
use super::xsave::{self, Area};
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::memory::Memory;
use crate::machine::kvm::vm::set_xsave;

const LONGEST_INSTRUCTION: usize = 15;
const ACTION: &str = "carry out an instruction for the guest";

const BREAKPOINT: u8 = 3;
const GENERAL_PROTECTION: u8 = 13;
const PAGE_FAULT: u8 = 14;
const X87_ERROR: u8 = 16;

enum Outcome {
    Done,
    /// It completed, and then raises this.
    Trap(u8),
    /// It raises this, with an error code or none, and is tried again afterwards.
    Exception(u8, Option<u32>),
}

pub fn carry_out(vcpu: &mut VcpuFd, memory: &Memory) -> Result<(), Error> {
    // SAFETY: we are called for `KVM_EXIT_INTERNAL_ERROR`, which fills this member of the union.
    let cause = unsafe { vcpu.get_kvm_run().__bindgen_anon_1.internal.suberror };
    if cause != KVM_INTERNAL_ERROR_EMULATION {
        return Err(Error::UnexpectedExit(format!("internal error {cause}")));
    }
    let shared = vcpu.sync_regs();
    let (mut registers, mut system) = (shared.regs, shared.sregs);
    let space = AddressSpace { memory, cr3: system.cr3 };
    let mut code = [0; LONGEST_INSTRUCTION];
    // The instruction may end where its page does. Bytes that cannot be read stay zero.
    let _ = space.read(registers.rip, &mut code);
    // Ring 3 has no need of us, and our accesses to memory have the kernel's rights.
    let known = decode(&code, &registers).filter(|_| system.cs.selector & 3 == 0);
    let (instruction, length) = known.ok_or(Error::Instruction { address: registers.rip, bytes: code })?;

    let outcome =
        execute(instruction, vcpu, &space, &registers)?.unwrap_or_else(|fault| exception(fault, &mut system));
    if let Outcome::Done | Outcome::Trap(_) = outcome {
        registers.rip = registers.rip.wrapping_add(length);
    }
    match outcome {
        Outcome::Done => {
            vcpu.sync_regs_mut().regs = registers;
            vcpu.set_sync_dirty_reg(SyncReg::Register);
            Ok(())
        }
        Outcome::Trap(vector) => raise(vcpu, &registers, &system, vector, None),
        Outcome::Exception(vector, code) => raise(vcpu, &registers, &system, vector, code),
    }
}

fn execute(
    instruction: Instruction,
    vcpu: &VcpuFd,
    space: &AddressSpace<'_>,
    registers: &kvm_regs,
) -> Result<Result<Outcome, Fault>, Error> {
    let asked = registers.rdx << 32 | registers.rax & 0xffff_ffff;
    let enabled = || vcpu.get_xcrs().map(|all| all.xcrs[0].value).to(ACTION);
    let mut state = vector_state(vcpu)?;
    let loaded = match instruction {
        Instruction::Int3 => return Ok(Ok(Outcome::Trap(BREAKPOINT))),
        Instruction::Fwait if xsave::x87_exception_pending(&state) => {
            return Ok(Ok(Outcome::Exception(X87_ERROR, None)));
        }
        Instruction::Fwait => return Ok(Ok(Outcome::Done)),
        Instruction::Xsave64(address) => {
            return Ok(xsave::save(&state, asked & enabled()?, space, address).map(|()| Outcome::Done));
        }
        Instruction::Xrstor64(address) => {
            let enabled = enabled()?;
            xsave::restore(&mut state, asked & enabled, enabled, space, address)
        }
        Instruction::Ldmxcsr(address) => xsave::load_mxcsr(&mut state, space, address),
    };
    if loaded.is_ok() {
        set_vector_state(vcpu, &state)?;
    }
    Ok(loaded.map(|()| Outcome::Done))
}

fn exception(fault: Fault, system: &mut kvm_sregs) -> Outcome {
    match fault {
        Fault::Protection => Outcome::Exception(GENERAL_PROTECTION, Some(0)),
        Fault::Page { address, present, access } => {
            system.cr2 = address;
            Outcome::Exception(PAGE_FAULT, Some(u32::from(present) | u32::from(access == Access::Write) << 1))
        }
    }
}

fn raise(
    vcpu: &VcpuFd,
    registers: &kvm_regs,
    system: &kvm_sregs,
    vector: u8,
    code: Option<u32>,
) -> Result<(), Error> {
    // The registers go first, because setting them drops a pending exception.
    vcpu.set_regs(registers).to(ACTION)?;
    if vector == PAGE_FAULT {
        vcpu.set_sregs(system).to(ACTION)?;
    }
    let mut events = vcpu.get_vcpu_events().to(ACTION)?;
    // With no flags, this leaves alone what other vCPUs may have sent since we read it.
    events.flags = 0;
    let exception = &mut events.exception;
    (exception.injected, exception.nr) = (1, vector);
    (exception.has_error_code, exception.error_code) = (code.is_some().into(), code.unwrap_or(0));
    vcpu.set_vcpu_events(&events).to(ACTION)
}

fn vector_state(vcpu: &VcpuFd) -> Result<Area, Error> {
    let mut state = [0; _];
    state.copy_from_slice(vcpu.get_xsave().to(ACTION)?.region.map(u32::to_ne_bytes).as_flattened());
    Ok(state)
}

fn set_vector_state(vcpu: &VcpuFd, state: &Area) -> Result<(), Error> {
    let words = state.as_chunks().0;
    let region = std::array::from_fn(|index| u32::from_ne_bytes(words[index]));
    set_xsave(vcpu, &kvm_xsave { region, ..Default::default() })
}
