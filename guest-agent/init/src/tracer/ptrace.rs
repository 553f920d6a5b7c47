//! Safe forms of the `ptrace` requests. A request fails when its thread has been killed, which the next
//! `wait` reports, so most results are of no interest.

use std::ffi::{c_int, c_uint};
use std::io;
use std::mem::offset_of;

use irs_abi::debug::{FLOATING_BYTES, GENERAL_BYTES};
use libc::pid_t;

use crate::sys;

const PC: usize = offset_of!(libc::user_regs_struct, rip);
const _: () = assert!(
    GENERAL_BYTES == size_of::<libc::user_regs_struct>()
        && FLOATING_BYTES == size_of::<libc::user_fpregs_struct>()
);

/// For requests that take numbers alone.
fn order(request: c_uint, thread: pid_t, address: usize, data: u64) -> io::Result<()> {
    // SAFETY: no request that this file passes here takes a pointer into our memory.
    sys::check(unsafe { libc::ptrace(request, thread, address, data) } as c_int).map(drop)
}

pub fn seize(process: pid_t) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACEEXEC
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEEXIT
        | libc::PTRACE_O_EXITKILL;
    order(libc::PTRACE_SEIZE, process, 0, options as u64)
}

pub fn resume(thread: pid_t, steps: bool, signal: u64) {
    let _ = order(if steps { libc::PTRACE_SINGLESTEP } else { libc::PTRACE_CONT }, thread, 0, signal);
}

pub fn interrupt(thread: pid_t) {
    let _ = order(libc::PTRACE_INTERRUPT, thread, 0, 0);
}

pub fn detach(thread: pid_t, signal: u64) {
    let _ = order(libc::PTRACE_DETACH, thread, 0, signal);
}

fn debug_register(index: usize) -> usize {
    offset_of!(libc::user, u_debugreg) + 8 * index
}

pub fn set_debug_register(thread: pid_t, index: usize, value: u64) {
    let _ = order(libc::PTRACE_POKEUSER, thread, debug_register(index), value);
}

pub fn debug_status(thread: pid_t) -> u64 {
    // SAFETY: libc returns the word, and takes no pointer.
    unsafe { libc::ptrace(libc::PTRACE_PEEKUSER, thread, debug_register(6), 0).max(0) as u64 }
}

/// The id of the thread or process that `parent` has just made.
pub fn child_of(parent: pid_t) -> pid_t {
    let mut child = 0_u64;
    // SAFETY: the request writes one word.
    unsafe { libc::ptrace(libc::PTRACE_GETEVENTMSG, parent, 0, &raw mut child) };
    child as pid_t
}

/// Whether the signal at which the thread has stopped comes from the processor.
pub fn is_from_processor(thread: pid_t) -> bool {
    // SAFETY: zeroes are a valid `siginfo_t`, and the request writes one.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        libc::ptrace(libc::PTRACE_GETSIGINFO, thread, 0, &raw mut info);
        info.si_code > 0
    }
}

pub struct Registers(pub [u8; GENERAL_BYTES + FLOATING_BYTES]);

impl Registers {
    pub fn of(thread: pid_t) -> Option<Self> {
        let mut bytes = [0; _];
        // SAFETY: each request writes the structure whose size is checked above.
        let is_read = unsafe {
            libc::ptrace(libc::PTRACE_GETREGS, thread, 0, &raw mut bytes) == 0
                && libc::ptrace(libc::PTRACE_GETFPREGS, thread, 0, bytes[GENERAL_BYTES..].as_mut_ptr()) == 0
        };
        is_read.then_some(Self(bytes))
    }

    pub fn give_to(&self, thread: pid_t) -> bool {
        // SAFETY: each request reads the structure whose size is checked above.
        unsafe {
            libc::ptrace(libc::PTRACE_SETREGS, thread, 0, self.0.as_ptr()) == 0
                && libc::ptrace(libc::PTRACE_SETFPREGS, thread, 0, self.0[GENERAL_BYTES..].as_ptr()) == 0
        }
    }

    pub fn pc(&self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[PC / 8])
    }

    pub fn move_to(&mut self, thread: pid_t, pc: u64) {
        self.0.as_chunks_mut().0[PC / 8] = pc.to_le_bytes();
        let _ = order(libc::PTRACE_POKEUSER, thread, PC, pc);
    }
}
