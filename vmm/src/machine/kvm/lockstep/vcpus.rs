//! Runs one vCPU until its next exit that matters, and serves its devices on the way.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use irs_abi::bell::Bell;
use kvm_bindings::KVM_MP_STATE_RUNNABLE;
use kvm_ioctls::VcpuExit;

use super::board::{BOARD_PORT, STOP_PORT, TRAP_PORT};
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::exit::{self, Action};
use crate::machine::kvm::layout::CONSOLE_IRQ;
use crate::machine::kvm::serial::{Interrupt, Registers, SerialPorts};
use crate::machine::kvm::sleepers::Sleepers;
use crate::machine::kvm::vm::Vm;
use crate::machine::kvm::{Host, software};

/// Of what the console prints between two calls of the owner. The rest is dropped.
const MOST_PRINTED: usize = 1 << 20;

pub enum Pause {
    /// Its board says why.
    Stop,
    Announces(u64),
    Rings(Bell),
    Traps,
    Signalled,
    Resets,
    /// It needs only to go on.
    Served,
}

pub struct Vcpus {
    pub vm: Vm,
    pub serial: SerialPorts,
    pub printed: Vec<u8>,
    console_interrupts: Arc<AtomicBool>,
    /// Nothing comes of their ports here.
    sleepers: Sleepers,
}

impl Vcpus {
    pub fn new(vm: Vm, saved: Option<[Registers; 2]>) -> Result<Self, Error> {
        let console_interrupts = Arc::new(AtomicBool::new(false));
        let raised = console_interrupts.clone();
        let interrupt: Interrupt = Arc::new(move |irq| _ = raised.fetch_or(irq == CONSOLE_IRQ, Relaxed));
        let serial = SerialPorts::new(&interrupt, saved).to("set up the serial ports")?;
        Ok(Self { vm, serial, printed: Vec::new(), console_interrupts, sleepers: Sleepers::new() })
    }

    pub fn take_console_interrupt(&self) -> bool {
        self.console_interrupts.swap(false, Relaxed)
    }

    /// Whether the kernel has sent it the signals to start. Before that, to run it would block.
    pub fn has_started(&self, index: usize) -> Result<bool, Error> {
        Ok(self.vm.vcpus[index].get_mp_state().to("read a vCPU's state")?.mp_state == KVM_MP_STATE_RUNNABLE)
    }

    pub fn run(&mut self, index: usize) -> Result<Pause, Error> {
        let (vcpu, is_software) = (&mut self.vm.vcpus[index], self.vm.host == Host::Software);
        let action = match vcpu.run() {
            Ok(VcpuExit::IoOut(STOP_PORT, _)) => return Ok(Pause::Stop),
            Ok(VcpuExit::IoOut(TRAP_PORT, _)) => return Ok(Pause::Traps),
            Ok(VcpuExit::IoOut(BOARD_PORT, &[a, b, c, d])) => {
                return Ok(Pause::Announces(u32::from_le_bytes([a, b, c, d]).into()));
            }
            Ok(exit) => exit::handle(exit, index as u8, &self.serial, &self.sleepers),
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => return Ok(Pause::Signalled),
            Err(error) => return Err(error).to("run a vCPU"),
        };
        match action {
            Action::Ring(bell) => return Ok(Pause::Rings(bell)),
            Action::Reset => return Ok(Pause::Resets),
            Action::Print(byte) => self.printed.extend((self.printed.len() < MOST_PRINTED).then_some(byte)),
            Action::Emulate if is_software => software::carry_out(vcpu, &self.vm.memory)?,
            Action::Emulate => return Err(Error::UnexpectedExit("an internal error".into())),
            Action::Serve(request) if is_software => request.serve(vcpu, &self.vm.memory),
            Action::Unexpected(exit) => return Err(Error::UnexpectedExit(exit)),
            Action::Nothing | Action::Halt | Action::Resume { .. } | Action::Serve(_) | Action::Trap(_) => {}
        }
        Ok(Pause::Served)
    }
}
