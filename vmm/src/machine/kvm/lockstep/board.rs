//! The two pages of the guest's kernel through which it and the monitor talk. `images/lockstep.patch` has its side.

use std::mem::offset_of;

use irs_abi::lockstep::Points;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use crate::machine::kvm::layout::PAGE;
use crate::machine::kvm::memory::Memory;

/// The name of the ELF note by which the patch makes itself known.
pub const KERNEL_NOTE: &[u8] = b"irs-lockstep";

/// A vCPU has filled in its part of the board, and stands still.
pub const STOP_PORT: u16 = 0xe7;
/// Where the kernel writes the board's address, once.
pub const BOARD_PORT: u16 = 0xe8;
/// The code at [`Word::TrapEntry`] and at [`Word::FaultEntry`] writes to these. The first then does an `iret`.
pub const TRAP_PORT: u16 = 0xe9;
pub const FAULT_PORT: u16 = 0xea;

const VCPU_BYTES: u64 = 128;

/// By their offsets.
#[derive(Clone, Copy)]
#[repr(u64)]
pub enum Word {
    /// Virtual time, in nanoseconds.
    Now = 0,
    /// How many sleeps, alarms and timeouts are set.
    Timers = 8,
    Doorbell = 16,
    TrapEntry = 24,
    FaultEntry = 32,
    /// The handler of an interrupt that does nothing.
    InterruptEntry = 40,
    Budget = PAGE + offset_of!(Points, budget) as u64,
    HasTrace = PAGE + offset_of!(Points, has_trace) as u64,
}

/// Each vCPU has these.
#[derive(Clone, Copy)]
pub enum Field {
    Why,
    Answer,
    /// A set of [`Interrupt`]s, and of those that the kernel sends itself.
    Pending,
    /// Of its timer, or 0.
    Deadline,
    Thread,
    Arguments,
}

#[derive(Clone, Copy)]
pub enum Interrupt {
    Timer = 1,
    Console = 1 << 4,
    Doorbell = 1 << 5,
    /// Held threads are to ask again.
    Release = 1 << 6,
}

/// What a thread is to do before it asks again whether it may return to its own code.
#[derive(Clone, Copy)]
pub enum Answer {
    Hold = 1,
    Yield,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Relax,
    Idle,
    /// `call` is the number and first argument of the system call from which it comes. A thread has company if its vCPU
    /// has others to run, or it has a limit on its CPU time.
    Return {
        thread: u32,
        site: u64,
        call: Option<[u64; 2]>,
        has_company: bool,
    },
    Start {
        thread: u32,
        process: u32,
        parent: u32,
    },
    End {
        thread: u32,
        status: i32,
    },
    /// `before_exec` is the id that the thread had, if the name is a new program's.
    Name {
        thread: u32,
        name: [u64; 2],
        before_exec: Option<u32>,
    },
}

const RETURN: u64 = 3;
const RETURN_FROM_CALL: u64 = 4;

#[derive(Clone)]
pub struct Board {
    pub address: u64,
    ram: Memory,
}

impl Board {
    pub fn at(ram: &Memory, address: u64) -> Option<Self> {
        let fits = ram.get_slice(GuestAddress(address), 2 * PAGE as usize).is_ok();
        (fits && address.is_multiple_of(PAGE)).then(|| Self { address, ram: ram.clone() })
    }

    /// Until the kernel has told of its own. It reads as zeroes.
    pub fn absent() -> Self {
        Self { address: 0, ram: Memory::new() }
    }

    pub fn get(&self, word: Word) -> u64 {
        self.read(word as u64)
    }

    pub fn set(&self, word: Word, value: u64) {
        self.write(word as u64, value);
    }

    pub fn field(&self, vcpu: usize, field: Field) -> u64 {
        self.read(place(vcpu, field))
    }

    pub fn set_field(&self, vcpu: usize, field: Field, value: u64) {
        self.write(place(vcpu, field), value);
    }

    pub fn raise(&self, vcpu: usize, interrupt: Interrupt) {
        self.set_field(vcpu, Field::Pending, self.field(vcpu, Field::Pending) | interrupt as u64);
    }

    /// The vCPU's last. `None` if it makes no sense.
    pub fn stop(&self, vcpu: usize) -> Option<Stop> {
        let thread = self.field(vcpu, Field::Thread) as u32;
        let [a, b, c, d] = [0, 8, 16, 24].map(|offset| self.read(place(vcpu, Field::Arguments) + offset));
        Some(match self.field(vcpu, Field::Why) {
            1 => Stop::Relax,
            2 => Stop::Idle,
            why @ (RETURN | RETURN_FROM_CALL) => {
                let call = (why == RETURN_FROM_CALL).then_some([a, c]);
                Stop::Return { thread, site: b, call, has_company: d != 0 }
            }
            5 => Stop::Start { thread, process: a as u32, parent: b as u32 },
            6 => Stop::End { thread, status: a as i32 },
            7 => Stop::Name { thread, name: [a, b], before_exec: (c != 0).then_some(c as u32) },
            _ => return None,
        })
    }

    /// The kernel tells of a call at each stop of its thread, until this.
    pub fn take_call(&self, vcpu: usize) {
        self.set_field(vcpu, Field::Why, RETURN);
    }

    fn read(&self, offset: u64) -> u64 {
        self.ram.read_obj(GuestAddress(self.address + offset)).unwrap_or(0)
    }

    fn write(&self, offset: u64, value: u64) {
        // This fails only on a board that is absent.
        let _ = self.ram.write_obj(value, GuestAddress(self.address + offset));
    }
}

fn place(vcpu: usize, field: Field) -> u64 {
    (vcpu as u64 + 1) * VCPU_BYTES + field as u64 * 8
}
