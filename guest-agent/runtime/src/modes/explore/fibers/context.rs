//! Going from one stack to another, and from one thread's local storage to another's.

use core::arch::{asm, naked_asm};

use crate::os::cell::StartupCell;
use crate::os::sys;

const ARCH_SET_FS: usize = 0x1002;
const HWCAP2_FSGSBASE: u64 = 1 << 1;

static HAS_FSGSBASE: StartupCell<bool> = StartupCell::new(false);

/// # Safety
/// This must be the only thread.
pub unsafe fn prepare() {
    // SAFETY: passed on to the caller.
    unsafe { HAS_FSGSBASE.update(|has| *has = libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0) };
}

pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the thread's control block starts with its own address.
    unsafe {
        asm!("mov {}, qword ptr fs:[0]", out(reg) pointer, options(nostack, readonly, preserves_flags))
    };
    pointer
}

/// # Safety
/// It must be that of the thread whose code runs next.
pub unsafe fn set_thread_pointer(pointer: usize) {
    // SAFETY: passed on to the caller. The kernel has said whether it allows the instruction.
    unsafe {
        if HAS_FSGSBASE.get() {
            asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags));
        } else if pointer != thread_pointer() {
            sys::call_kernel(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer]);
        }
    }
}

/// Leaves this stack's pointer in `from`, and goes on where `to` was left.
///
/// # Safety
/// `to` must come from this function or from [`fresh`], and its stack must be as it was then.
#[unsafe(naked)]
pub unsafe extern "C" fn switch(from: *mut usize, to: usize) {
    naked_asm!(
        ".irp register, rbp, rbx, r12, r13, r14, r15, rax",
        "push \\register",
        ".endr",
        "stmxcsr [rsp]",
        "fnstcw [rsp + 4]",
        "mov eax, [rsp]",
        "movzx ecx, word ptr [rsp + 4]",
        "mov [rdi], rsp",
        "mov rsp, rsi",
        // Threads seldom differ in these, and to load them is dear under emulation.
        "cmp eax, [rsp]",
        "jne 2f",
        "cmp cx, [rsp + 4]",
        "je 3f",
        "2:",
        "ldmxcsr [rsp]",
        "fldcw [rsp + 4]",
        "3:",
        ".irp register, rax, r15, r14, r13, r12, rbx, rbp",
        "pop \\register",
        ".endr",
        "ret",
    )
}

/// Sets up a stack so that a [`switch`] to it goes on at `resume`, as the child of a `clone` with these arguments does.
///
/// # Safety
/// The stack below `top` must be unused.
pub unsafe fn fresh(top: usize, arguments: [usize; 6], resume: usize) -> usize {
    #[repr(C)]
    struct Frame {
        floating_point_control: usize,
        saved: [usize; 6],
        begin: usize,
        arguments: [usize; 6],
        resume: usize,
    }
    #[unsafe(naked)]
    unsafe extern "C" fn begin() {
        naked_asm!(
            ".irp register, rdi, rsi, rdx, r10, r8, r9",
            "pop \\register",
            ".endr",
            "xor eax, eax",
            "ret"
        )
    }
    let (frame, begin) = ((top - size_of::<Frame>()) as *mut Frame, begin as *const () as usize);
    // SAFETY: the caller gives us the stack, and the instructions write within the frame's first word.
    unsafe {
        frame.write_unaligned(Frame { floating_point_control: 0, saved: [0; 6], begin, arguments, resume });
        asm!("stmxcsr [{0}]", "fnstcw [{0} + 4]", in(reg) frame, options(nostack, preserves_flags));
    }
    frame.addr()
}
