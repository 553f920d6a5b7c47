//! Going from one thread's local storage to another's.
//!
//! The kernel on software KVM does not know that the processor has `wrfsbase`, and its own call takes as long as a whole
//! execution. So it is given a pointer that leads nowhere. Whenever it has put that back, the next use faults, and is mended.

use core::arch::asm;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::link;
use crate::os::cell::StartupCell;
use crate::os::sys;

const ARCH_SET_FS: usize = 0x1002;
const HWCAP2_FSGSBASE: u64 = 1 << 1;
/// Local storage lies no further than this from the pointer.
const REACH: usize = 1 << 31;
const INSTRUCTION_BYTES: i64 = 5;

static WAY: StartupCell<Way> = StartupCell::new(Way::Kernel);
static CURRENT: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Kernel,
    Instruction,
    /// The instruction is being tried.
    Trial,
    /// The instruction, while the kernel has this pointer.
    Unbeknown(usize),
}

/// # Safety
/// This must be the only thread, and its faults must come to [`mend`].
pub unsafe fn prepare() {
    let pointer;
    // SAFETY: the thread's control block starts with its own address. The rest is passed on to the caller.
    unsafe {
        asm!("mov {}, qword ptr fs:[0]", out(reg) pointer, options(nostack, readonly, preserves_flags));
        CURRENT.store(pointer, Relaxed);
        if libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0 {
            return WAY.update(|way| *way = Way::Instruction);
        }
        let is_slow = link::header().slow_kernel.load(Relaxed) != 0;
        let Some(start) = is_slow.then(|| sys::reserve(None, 2 * REACH)).flatten() else { return };
        sys::forbid(start..start + 2 * REACH);
        WAY.update(|way| *way = Way::Trial);
        write(pointer);
        if WAY.get() == Way::Trial {
            WAY.update(|way| *way = Way::Unbeknown(start + REACH));
            sys::call_kernel(libc::SYS_arch_prctl, [ARCH_SET_FS, start + REACH]);
            write(pointer);
        }
    }
}

pub fn get() -> usize {
    CURRENT.load(Relaxed)
}

/// # Safety
/// It must be that of the thread whose code runs next.
pub unsafe fn set(pointer: usize) {
    let before = get();
    CURRENT.store(pointer, Relaxed);
    // SAFETY: passed on to the caller.
    unsafe {
        match WAY.get() {
            _ if pointer == before => {}
            Way::Kernel => _ = sys::call_kernel(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer]),
            _ => write(pointer),
        }
    }
}

/// For a fault. Gives whether it came of what this file does, and the thread may go on.
pub fn mend(signal: libc::c_int, machine: &mut libc::mcontext_t) -> bool {
    // SAFETY: there is one thread, and the instructions have been tried where they are used.
    unsafe {
        match (signal, WAY.get()) {
            (libc::SIGILL, Way::Trial) => {
                machine.gregs[libc::REG_RIP as usize] += INSTRUCTION_BYTES;
                (WAY.update(|way| *way = Way::Kernel), true).1
            }
            (libc::SIGSEGV, Way::Unbeknown(nowhere)) => {
                let found: usize;
                asm!("rdfsbase {}", out(reg) found, options(nostack, preserves_flags));
                (write(get()), found == nowhere).1
            }
            _ => false,
        }
    }
}

unsafe fn write(pointer: usize) {
    // SAFETY: the callers answer for the pointer.
    unsafe { asm!("wrfsbase rax", in("rax") pointer, options(nostack, preserves_flags)) };
}
