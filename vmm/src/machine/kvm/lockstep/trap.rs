//! Steps a program behind its kernel's back.
//!
//! Software KVM has no single steps or breakpoints for ring 3. So we set the trap flag, and point the guest's IDT at
//! code that only exits to us. Afterwards all is put back, down to the bytes that the processor has pushed.

use std::io;

use iced_x86::{Decoder, DecoderOptions, Mnemonic, Register};
use kvm_bindings::{kvm_debugregs, kvm_regs, kvm_sregs};
use kvm_ioctls::{VcpuExit, VcpuFd};
use vm_memory::{Bytes, GuestAddress};

use super::board::{Board, FAULT_PORT, TRAP_PORT, Word};
use super::pages::Pages;
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::memory::Memory;
use crate::machine::kvm::snapshot::system_registers;

const ACTION: &str = "step a program";
const TRAP_FLAG: u64 = 1 << 8;
const RESUME_FLAG: u64 = 1 << 16;
const USER_END: u64 = 1 << 47;
const LONGEST_INSTRUCTION: usize = 15;
/// In one step. They come for as long as it lasts, which is for ever if the guest's kernel has changed the entries.
const MOST_KICKS: u32 = 1000;
const DEBUG: u64 = 1;
/// The exceptions that an instruction of a program can raise in place of running.
const FAULTS: [u64; 11] = [0, 5, 6, 7, 11, 12, 13, 14, 16, 17, 19];
const GATE_BYTES: u64 = 16;
/// The instruction pointer, code segment, flags, stack pointer and stack segment.
type Frame = [u64; 5];
const FRAME_BYTES: u64 = size_of::<Frame>() as u64;

/// Bytes of the guest that we have changed, or that the processor is about to.
#[derive(Default)]
pub struct Originals(Vec<(GuestAddress, Vec<u8>)>);

impl Originals {
    pub fn keep(&mut self, memory: &Memory, place: GuestAddress, length: u64) -> Option<()> {
        let mut bytes = vec![0; length as usize];
        memory.read_slice(&mut bytes, place).ok().map(|()| self.0.push((place, bytes)))
    }

    pub fn put_back(&mut self, memory: &Memory) {
        self.0.drain(..).rev().for_each(|(place, bytes)| _ = memory.write_slice(&bytes, place));
    }

    /// Makes an exception go to `entry`, on the stack for entries to the kernel.
    pub fn divert(&mut self, pages: Pages, system: &kvm_sregs, vector: u64, entry: u64) -> Option<()> {
        /// The selector and the type.
        const KEPT: u64 = 0xff00_ffff_0000;
        let place = pages.translate(system.idt.base.wrapping_add(vector * GATE_BYTES))?;
        self.keep(pages.memory, place, GATE_BYTES)?;
        let old: u64 = pages.memory.read_obj(place).ok()?;
        pages.memory.write_obj([old & KEPT | entry & 0xffff | entry >> 16 << 48, entry >> 32], place).ok()
    }

    /// Keeps the top of that stack, and returns where a frame will lie.
    pub fn keep_stack(&mut self, pages: Pages, system: &kvm_sregs) -> Option<GuestAddress> {
        let top: u64 = pages.memory.read_obj(pages.translate(system.tr.base.wrapping_add(4))?).ok()?;
        // With room for an error code.
        let place = pages.translate((top & !15).wrapping_sub(FRAME_BYTES + 8))?;
        self.keep(pages.memory, place, FRAME_BYTES + 8)?;
        Some(GuestAddress(place.0 + 8))
    }
}

pub struct Stepper<'a> {
    /// The program's.
    pub registers: kvm_regs,
    pub pages: Pages<'a>,
    pub vcpu: &'a mut VcpuFd,
    /// As in ring 3.
    system: kvm_sregs,
    debug: kvm_debugregs,
    gates: Originals,
    stack: Originals,
    frame: GuestAddress,
    is_in_trap: bool,
    pub has_faulted: bool,
}

impl<'a> Stepper<'a> {
    /// `None` unless the vCPU stands between two instructions of a program that nobody else is stepping.
    pub fn begin(vcpu: &'a mut VcpuFd, memory: &'a Memory, board: &Board) -> Result<Option<Self>, Error> {
        let (registers, system) = (vcpu.get_regs().to(ACTION)?, system_registers(vcpu)?);
        let (events, debug) = (vcpu.get_vcpu_events().to(ACTION)?, vcpu.get_debug_regs().to(ACTION)?);
        let is_entering =
            events.exception.injected | events.exception.pending | events.interrupt.injected != 0;
        let is_debugged = registers.rflags & TRAP_FLAG != 0 || debug.dr7 & 0xff != 0;
        if !is_in_program(&registers, &system) || is_entering || is_debugged {
            return Ok(None);
        }
        let pages = Pages { memory, cr3: system.cr3 };
        let (mut gates, mut stack) = (Originals::default(), Originals::default());
        let faults = FAULTS.map(|vector| (vector, Word::FaultEntry));
        let mut entries = faults.into_iter().chain([(DEBUG, Word::TrapEntry)]);
        let diverted =
            entries.try_for_each(|(vector, entry)| gates.divert(pages, &system, vector, board.get(entry)));
        let Some(frame) = diverted.and_then(|()| stack.keep_stack(pages, &system)) else {
            gates.put_back(memory);
            return Ok(None);
        };
        let (is_in_trap, has_faulted) = (false, false);
        Ok(Some(Self { registers, pages, vcpu, system, debug, gates, stack, frame, is_in_trap, has_faulted }))
    }

    /// Runs one instruction. Returns false, and runs none, if the next would enter the kernel or see the trap flag.
    pub fn step(&mut self) -> Result<bool, Error> {
        if self.has_faulted || !self.is_next_plain() {
            return Ok(false);
        }
        if !std::mem::replace(&mut self.is_in_trap, true) {
            let rflags = self.registers.rflags | TRAP_FLAG;
            self.vcpu.set_regs(&kvm_regs { rflags, ..self.registers }).to(ACTION)?;
        }
        let mut kicks = 0..MOST_KICKS;
        self.has_faulted = loop {
            kicks.next().ok_or_else(|| Error::UnexpectedExit("a step that does not end".into()))?;
            match self.vcpu.run() {
                Ok(VcpuExit::IoOut(port @ (TRAP_PORT | FAULT_PORT), _)) => break port == FAULT_PORT,
                Ok(other) => return Err(Error::UnexpectedExit(format!("{other:x?}, in a step"))),
                Err(error) if error.errno() == libc::EINTR => {}
                Err(error) => return Err(error).to(ACTION),
            }
        };
        self.registers = interrupted_registers(self.vcpu, self.pages.memory, self.frame)?;
        Ok(!self.has_faulted)
    }

    fn is_next_plain(&self) -> bool {
        use Mnemonic::*;
        let code: Vec<_> = self.pages.bytes(self.registers.rip).take(LONGEST_INSTRUCTION).collect();
        let next = Decoder::new(64, &code, DecoderOptions::NONE).decode();
        let enters = matches!(next.mnemonic(), INVALID | Syscall | Sysenter | Int | Int1 | Int3 | Cpuid);
        let is_io = matches!(next.mnemonic(), In | Insb | Insw | Insd | Out | Outsb | Outsw | Outsd);
        let has_flags = matches!(next.mnemonic(), Pushf | Pushfq | Popf | Popfq | Iret | Iretd | Iretq);
        // A load of the stack segment holds the trap back for one more instruction.
        !(enters || is_io || has_flags || next.op0_register() == Register::SS)
    }

    /// The program goes on as if nothing had happened.
    pub fn resume(mut self) -> Result<(), Error> {
        self.end()?;
        if self.is_in_trap {
            return_to_program(self.vcpu, &self.registers, &self.system)?;
        }
        self.stack.put_back(self.pages.memory);
        Ok(())
    }

    /// The program is interrupted where it stands. The last step must have run.
    pub fn interrupt(mut self, board: &Board) -> Result<(), Error> {
        self.end()?;
        let flags = GuestAddress(self.frame.0 + 16);
        self.pages.memory.write_obj(self.registers.rflags, flags).map_err(io::Error::other).to(ACTION)?;
        let registers = kvm_regs { rip: board.get(Word::InterruptEntry), ..self.vcpu.get_regs().to(ACTION)? };
        self.vcpu.set_regs(&registers).to(ACTION)
    }

    fn end(&mut self) -> Result<(), Error> {
        self.gates.put_back(self.pages.memory);
        if self.is_in_trap {
            complete_exit(self.vcpu)?;
        }
        self.vcpu.set_debug_regs(&self.debug).to(ACTION)
    }
}

/// Where the guest's IDT sends an exception.
pub fn handler(pages: Pages, system: &kvm_sregs, vector: u64) -> Option<u64> {
    let place = pages.translate(system.idt.base.wrapping_add(vector * GATE_BYTES))?;
    let [low, high]: [u64; 2] = pages.memory.read_obj(place).ok()?;
    Some(high << 32 | low >> 48 << 16 | low & 0xffff)
}

/// On software KVM a system call begins with a jump into the kernel in ring 3.
fn is_in_program(registers: &kvm_regs, system: &kvm_sregs) -> bool {
    system.cs.selector & 3 == 3 && system.cs.l == 1 && registers.rip < USER_END
}

/// The program's, for a vCPU that has exited from one of the entries with this frame.
pub fn interrupted_registers(vcpu: &VcpuFd, memory: &Memory, frame: GuestAddress) -> Result<kvm_regs, Error> {
    let [rip, _, flags, rsp, _]: Frame = memory.read_obj(frame).map_err(io::Error::other).to(ACTION)?;
    Ok(kvm_regs { rip, rsp, rflags: flags & !(TRAP_FLAG | RESUME_FLAG), ..vcpu.get_regs().to(ACTION)? })
}

/// `user` has the segments of ring 3. The exit must be complete.
pub fn return_to_program(vcpu: &VcpuFd, registers: &kvm_regs, user: &kvm_sregs) -> Result<(), Error> {
    vcpu.set_sregs(&kvm_sregs { cs: user.cs, ss: user.ss, cr2: user.cr2, ..system_registers(vcpu)? })
        .to(ACTION)?;
    vcpu.set_regs(registers).to(ACTION)
}

/// KVM completes a port access only on the next entry.
pub fn complete_exit(vcpu: &mut VcpuFd) -> Result<(), Error> {
    vcpu.set_kvm_immediate_exit(1);
    let result = vcpu.run().map(|exit| format!("{exit:x?}"));
    vcpu.set_kvm_immediate_exit(0);
    match result {
        Ok(exit) => Err(Error::UnexpectedExit(exit)),
        Err(error) if error.errno() == libc::EINTR => Ok(()),
        Err(error) => Err(error).to("complete a vCPU's exit"),
    }
}
