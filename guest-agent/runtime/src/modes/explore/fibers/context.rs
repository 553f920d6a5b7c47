//! Going from one stack to another.

use core::arch::{asm, naked_asm};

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
