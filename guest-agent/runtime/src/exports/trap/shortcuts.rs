//! Sparing libc's system calls their signal, while a stand-in gets them all.
//!
//! Where a call has trapped and its code has a form that we know, that becomes a jump to a copy which goes on to the
//! trampoline. Any other call goes on trapping. Code is no part of a snapshot, so all that is known here is in the code.

use core::arch::naked_asm;
use core::slice;

use crate::os::modules::{self, Origin};
use crate::os::sys::{self, PAGE};

const COPIES: usize = 64;
const COPY_BYTES: usize = 32;
const UNUSED: u8 = 0xcc;
const JUMP: u8 = 0xe9;
const LOAD_RCX: [u8; 3] = [0x48, 0x8d, 0x0d];
const SYSCALL_BYTES: usize = 2;
/// Of the code before a `syscall`, as much as any form needs.
const LOOK_BACK: usize = 13;

#[unsafe(naked)]
unsafe extern "C" fn copies() {
    naked_asm!(".fill {}, 1, {}", const COPIES * COPY_BYTES, const UNUSED)
}

/// How many of the bytes before a `syscall` are to be moved, and whether they end with an offset from their own place.
fn form_of(code: &[u8; LOOK_BACK], number: i64) -> Option<(usize, bool)> {
    // A prefix would make it a move to another register.
    let loads_number = |code: &[u8]| {
        code[0] & 0xf1 != 0x41 && code[1] == 0xb8 && code[2..6] == (number as u32).to_le_bytes()
    };
    match code {
        // mov eax, NUMBER
        _ if loads_number(&code[7..]) => Some((5, false)),
        // mov eax, NUMBER; lea REGISTER, [rip + OFFSET] or [REGISTER + OFFSET]
        [.., 0x48 | 0x4c, 0x8d, operand, _, _, _, _] if loads_number(code) => match operand & 0xc7 {
            0x05 => Some((12, true)),
            0x80..=0x83 | 0x85..=0x87 => Some((12, false)),
            _ => None,
        },
        // The loop in which a thread ends: xor edi, edi; mov eax, REGISTER
        [.., 0x31, 0xff, 0x89, operands] if number == libc::SYS_exit && operands & 0xc7 == 0xc0 => {
            Some((4, false))
        }
        _ => None,
    }
}

/// For the trap of call `number`, whose code goes on at `resume`. `entry` takes that in rcx.
pub fn lay(resume: usize, number: i64, entry: usize) -> Option<()> {
    let call = resume - SYSCALL_BYTES;
    let is_libcs = [call - LOOK_BACK, call].map(modules::origin_of) == [Origin::Libc; 2];
    // SAFETY: both places lie in libc, whose code does not begin with a system call.
    let code = is_libcs.then(|| unsafe { *((call - LOOK_BACK) as *const [u8; LOOK_BACK]) })?;
    let (length, is_relative) = form_of(&code, number).filter(|_| number != libc::SYS_rt_sigreturn)?;
    // SAFETY: the bytes are our own code's.
    let all = unsafe { slice::from_raw_parts(copies as *const u8, COPIES * COPY_BYTES) };
    let place = all.chunks(COPY_BYTES).find(|copy| copy[0] == UNUSED)?.as_ptr().addr();
    let offset =
        |to: usize, from: usize| i32::try_from(to.wrapping_sub(from) as isize).ok().map(i32::to_le_bytes);

    let mut copy = [UNUSED; COPY_BYTES];
    copy[..length].copy_from_slice(&code[LOOK_BACK - length..]);
    if is_relative {
        let target = call.wrapping_add_signed(i32::from_le_bytes(*code.last_chunk()?) as isize);
        copy[length - 4..length].copy_from_slice(&offset(target, place + length)?);
    }
    copy[length..length + 3].copy_from_slice(&LOAD_RCX);
    copy[length + 3..length + 7].copy_from_slice(&offset(resume, place + length + 7)?);
    copy[length + 7] = JUMP;
    copy[length + 8..length + 12].copy_from_slice(&offset(entry, place + length + 12)?);
    let [a, b, c, d] = offset(place, call - length + 5)?;
    // SAFETY: the copy does what the code did, and no other thread runs.
    unsafe { overwrite(place, &copy).and_then(|()| overwrite(call - length, &[JUMP, a, b, c, d])) }
}

unsafe fn overwrite(address: usize, bytes: &[u8]) -> Option<()> {
    const CODE: usize = (libc::PROT_READ | libc::PROT_EXEC) as usize;
    let start = address / PAGE * PAGE;
    // SAFETY: the pages stay executable, and the caller answers for the bytes.
    unsafe {
        let protect =
            |access| sys::call_kernel(libc::SYS_mprotect, [start, address + bytes.len() - start, access]);
        (protect(CODE | libc::PROT_WRITE as usize) == 0).then_some(())?;
        (address as *mut u8).copy_from(bytes.as_ptr(), bytes.len());
        protect(CODE);
    }
    Some(())
}
