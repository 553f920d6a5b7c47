//! Breakpoints of which the guest's kernel never hears, so that the run stays the recorded one.
//!
//! They are in memory only while a thread of their process runs its own code.

use std::collections::HashMap;
use std::io;

use kvm_bindings::{kvm_regs, kvm_segment, kvm_sregs};
use kvm_ioctls::VcpuFd;
use vm_memory::{Bytes, GuestAddress};

use super::board::{Board, Word};
use super::pages::Pages;
use super::spin;
use super::trap::{self, Originals, Stepper};
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::memory::Memory;

const ACTION: &str = "serve a breakpoint";
const INT3: u8 = 0xcc;
const BREAKPOINT: u64 = 3;

/// A process while it runs one program, which began after this many stops of the guest.
pub type Image = (u32, u64);

/// The `count`th arrival at `address` after this many `stops` of the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub image: Image,
    pub thread: u32,
    pub stops: u64,
    pub address: u64,
    pub count: u64,
}

/// At which hit the thread is to be interrupted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    None,
    Next,
    At(Hit),
    After(Hit),
}

pub struct Breakpoints {
    pub goal: Goal,
    /// The last hit that was passed, and the one that was the goal.
    pub last: Option<Hit>,
    pub reached: Option<Hit>,
    pub(super) image: Image,
    addresses: Vec<u64>,
    /// The thread that runs, and the count of stops before it.
    turn: (u32, u64),
    counts: HashMap<u64, u64>,
    /// A thread whose instruction at this address has faulted, and which will come to it again.
    repeating: Option<(u32, u64)>,
    /// The state at the last hit of this turn whose number was a power of two.
    milestone: Option<(kvm_regs, Option<blake3::Hash>)>,
    /// The points that were left at the last hit.
    budget: u64,
    planted: Vec<u64>,
    originals: Originals,
}

impl Breakpoints {
    pub fn new(image: Image, addresses: &[u64], goal: Goal) -> Self {
        Self {
            goal,
            last: None,
            reached: None,
            image,
            addresses: addresses.into(),
            turn: (0, 0),
            counts: HashMap::new(),
            repeating: None,
            milestone: None,
            budget: 0,
            planted: Vec::new(),
            originals: Originals::default(),
        }
    }

    pub(super) fn begin_turn(&mut self, thread: u32, stops: u64) {
        self.turn = (thread, stops);
        self.counts.clear();
        self.milestone = None;
    }

    /// Code that is not mapped yet is reached only by way of a page fault, and so of another turn.
    pub(super) fn plant(
        &mut self,
        vcpu: &VcpuFd,
        memory: &Memory,
        board: &Board,
        but: Option<u64>,
    ) -> Result<(), Error> {
        let system = vcpu.get_sregs().to(ACTION)?;
        let pages = Pages { memory, cr3: system.cr3 };
        if self.reached.is_some()
            || self.originals.divert(pages, &system, BREAKPOINT, board.get(Word::TrapEntry)).is_none()
        {
            return Ok(());
        }
        let landmark =
            if let Goal::At(hit) | Goal::After(hit) = self.goal { Some(hit.address) } else { None };
        for address in self.addresses.iter().copied().chain(landmark).filter(|&address| Some(address) != but)
        {
            if let Some(place) = pages.translate_code(address)
                && self.originals.keep(memory, place, 1).is_some()
            {
                memory.write_obj(INT3, place).map_err(io::Error::other).to(ACTION)?;
                self.planted.push(address);
            }
        }
        Ok(())
    }

    pub(super) fn lift(&mut self, memory: &Memory) {
        self.planted.clear();
        self.originals.put_back(memory);
    }

    /// For a vCPU that has exited from the trap's entry.
    pub(super) fn serve(&mut self, vcpu: &mut VcpuFd, memory: &Memory, board: &Board) -> Result<(), Error> {
        trap::complete_exit(vcpu)?;
        let (inner, system) = (vcpu.get_regs().to(ACTION)?, vcpu.get_sregs().to(ACTION)?);
        let pages = Pages { memory, cr3: system.cr3 };
        let frame = pages.translate(inner.rsp).ok_or(io::ErrorKind::InvalidData).to(ACTION)?;
        let mut registers = trap::interrupted_registers(vcpu, memory, frame)?;
        registers.rip = registers.rip.wrapping_sub(1);
        let is_ours = self.planted.contains(&registers.rip);
        self.lift(memory);
        if !is_ours {
            // The kernel's handler takes the frame as it is.
            let rip =
                trap::handler(pages, &system, BREAKPOINT).ok_or(io::ErrorKind::InvalidData).to(ACTION)?;
            return vcpu.set_regs(&kvm_regs { rip, ..inner }).to(ACTION);
        }
        if self.is_goal(registers.rip) {
            memory.write_obj(registers.rip, GuestAddress(frame.0)).map_err(io::Error::other).to(ACTION)?;
            return vcpu.set_regs(&kvm_regs { rip: board.get(Word::InterruptEntry), ..inner }).to(ACTION);
        }
        trap::return_to_program(vcpu, &registers, &of_program(system))?;
        let mut has_passed = false;
        if let Some(mut stepper) = Stepper::begin(vcpu, memory, board)? {
            // A spin would hit for ever. Without breakpoints it is set aside as in the recorded run.
            if self.has_come_round(&stepper, board)? {
                return stepper.resume();
            }
            has_passed = stepper.step()?;
            self.repeating = stepper.has_faulted.then_some((self.turn.0, registers.rip)).or(self.repeating);
            stepper.resume()?;
        }
        self.plant(vcpu, memory, board, (!has_passed).then_some(registers.rip))
    }

    fn has_come_round(&mut self, stepper: &Stepper, board: &Board) -> Result<bool, Error> {
        if matches!(self.goal, Goal::At(hit) | Goal::After(hit) if hit.stops == self.turn.1) {
            return Ok(false);
        }
        // A loop with hooks ends its turn by itself.
        let has_hooks = std::mem::replace(&mut self.budget, board.get(Word::Budget)) != self.budget;
        if let Some((_, Some(hash))) = self.milestone.filter(|it| it.0 == stepper.registers && !has_hooks)
            && spin::hash_state(stepper, board)? == Some(hash)
        {
            return Ok(true);
        }
        if has_hooks || self.counts.values().sum::<u64>().is_power_of_two() {
            let hash = if has_hooks { None } else { spin::hash_state(stepper, board)? };
            self.milestone = Some((stepper.registers, hash));
        }
        Ok(false)
    }

    fn is_goal(&mut self, address: u64) -> bool {
        let (thread, stops) = self.turn;
        if self.repeating.take_if(|it| *it == (thread, address)).is_some() {
            return false;
        }
        let count = *self.counts.entry(address).and_modify(|count| *count += 1).or_insert(1);
        let (hit, is_asked) =
            (Hit { image: self.image, thread, stops, address, count }, self.addresses.contains(&address));
        match self.goal {
            Goal::At(goal) if goal == hit => self.reached = Some(hit),
            Goal::Next if is_asked => self.reached = Some(hit),
            Goal::After(start) if start == hit => self.goal = Goal::Next,
            _ if is_asked => self.last = Some(hit),
            _ => {}
        }
        self.reached.is_some()
    }
}

/// With the flat segments that Linux gives a 64-bit program.
fn of_program(system: kvm_sregs) -> kvm_sregs {
    let flat = kvm_segment { limit: u32::MAX, present: 1, dpl: 3, s: 1, g: 1, ..Default::default() };
    let cs = kvm_segment { selector: 0x33, type_: 11, l: 1, ..flat };
    kvm_sregs { cs, ss: kvm_segment { selector: 0x2b, type_: 3, db: 1, ..flat }, ..system }
}
