//! The way from a trapped instruction into the runtime and back, with every register kept.

use core::arch::naked_asm;
use core::arch::x86_64::__cpuid;
use core::ffi::{c_int, c_long};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use libc::{REG_RAX, REG_RCX, REG_RDX, REG_RIP, SIGSEGV, SIGSYS, mcontext_t};

use super::shortcuts;
use crate::calls::system::{self, Call};
use crate::core::report;
use crate::os::dispatch::restorer;
use crate::os::{sys, tls};

/// In place of a system call's number.
const RDTSC: usize = usize::MAX - 1;
const RDTSCP: usize = usize::MAX - 2;

/// The x87, SSE, AVX and AVX-512 registers, which libc's string functions may use.
const COMPONENTS: u32 = 0xe7;
const SAVED_BYTES: usize = 2688;

const SYSCALL_BYTES: usize = 2;
const STUBS: usize = 16;
const STUB_BYTES: usize = 8;

/// libc makes these as each thread begins and ends, and keeps nothing in the wider vector registers meanwhile.
const OF_EACH_THREAD: [c_long; 6] = [
    libc::SYS_rt_sigprocmask,
    libc::SYS_clone,
    libc::SYS_clone3,
    libc::SYS_rseq,
    libc::SYS_set_robust_list,
    libc::SYS_exit,
];

static HAS_XSAVE: AtomicBool = AtomicBool::new(false);
/// Where each stub goes on. A place is filled once.
static RETURNS: [AtomicUsize; STUBS] = [const { AtomicUsize::new(0) }; STUBS];

/// What [`enter`] has pushed.
#[repr(C)]
struct Frame {
    rax: usize,
    /// In the order of a system call's: rdi, rsi, rdx, r10, r8, r9.
    arguments: [usize; 6],
    rcx: usize,
    r11: usize,
    rbp: usize,
    flags: usize,
    resume: usize,
}

pub fn prepare() {
    const OSXSAVE: u32 = 1 << 27;
    // SAFETY: every x86-64 processor has this leaf. Newer compilers know that.
    #[allow(unused_unsafe)]
    HAS_XSAVE.store(unsafe { __cpuid(1) }.ecx & OSXSAVE != 0, Relaxed);
}

/// For the context of a `SIGSYS`, which has the call's number in rax again.
fn divert_system_call(machine: &mut mcontext_t) {
    let registers = &mut machine.gregs;
    registers[REG_RCX as usize] = registers[REG_RIP as usize];
    if sys::STAND_IN.get().is_some() {
        let (resume, number) = (registers[REG_RIP as usize], registers[REG_RAX as usize]);
        let entry = if OF_EACH_THREAD.contains(&number) { enter_lightly } else { after_system_call };
        shortcuts::lay(resume as usize, number, entry as usize);
    }
    // The frame that this call takes down must be on top of the stack.
    let is_return = registers[REG_RAX as usize] == libc::SYS_rt_sigreturn;
    registers[REG_RIP as usize] =
        if is_return { restorer() } else { after_system_call as *const () as usize } as i64;
}

/// For the context of a general protection fault. Gives whether that was a reading of the time-stamp counter.
fn divert_counter(machine: &mut mcontext_t) -> bool {
    let registers = &mut machine.gregs;
    let code = registers[REG_RIP as usize] as *const u8;
    // SAFETY: the processor has fetched the instruction, and each byte read here is part of it if those before match.
    let (marker, length) = match unsafe {
        (*code == 0x0f).then(|| (*code.add(1), *code.add(1) == 0x01 && *code.add(2) == 0xf9))
    } {
        Some((0x31, _)) => (RDTSC, 2),
        Some((_, true)) => (RDTSCP, 3),
        _ => return false,
    };
    (registers[REG_RAX as usize], registers[REG_RDX as usize]) = (marker as i64, code as i64 + length);
    registers[REG_RIP as usize] = after_counter as *const () as i64;
    true
}

macro_rules! entry {
    ($name:ident, $resume:literal) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            naked_asm!("lea rsp, [rsp - 128]", concat!("push ", $resume), "jmp {enter}", enter = sym enter)
        }
    };
}

// Each has where to resume in a register that its instruction overwrites, and steps over the red zone.
entry!(after_system_call, "rcx");
entry!(after_counter, "rdx");

#[unsafe(naked)]
unsafe extern "C" fn enter() {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_def_cfa_offset 136",
        ".cfi_offset rip, -136",
        "pushfq",
        ".cfi_adjust_cfa_offset 8",
        "push rbp",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_offset rbp, -152",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        ".irp register, r11, rcx, r9, r8, r10, rdx, rsi, rdi, rax",
        "push \\register",
        ".endr",
        // libc's `vfork` keeps its return address there.
        ".cfi_offset rdi, -216",
        "cld",
        "sub rsp, {saved}",
        "and rsp, -64",
        "cmp byte ptr [rip + {has_xsave}], 0",
        "jne 2f",
        "fxsave64 [rsp]",
        "jmp 3f",
        "2:",
        // `xrstor` refuses a header with stray bits.
        "xor edx, edx",
        ".irp word, 0, 1, 2, 3, 4, 5, 6, 7",
        "mov [rsp + 512 + 8 * \\word], rdx",
        ".endr",
        "mov eax, {components}",
        "xsave64 [rsp]",
        "3:",
        "lea rdi, [rbp - 72]",
        "call {handle}",
        "cmp byte ptr [rip + {has_xsave}], 0",
        "jne 4f",
        "fxrstor64 [rsp]",
        "jmp 5f",
        "4:",
        "xor edx, edx",
        "mov eax, {components}",
        "xrstor64 [rsp]",
        "5:",
        "lea rsp, [rbp - 72]",
        ".irp register, rax, rdi, rsi, rdx, r10, r8, r9, rcx, r11",
        "pop \\register",
        ".endr",
        ".cfi_restore rdi",
        "pop rbp",
        ".cfi_def_cfa rsp, 144",
        ".cfi_restore rbp",
        "popfq",
        ".cfi_adjust_cfa_offset -8",
        "ret 128",
        ".cfi_endproc",
        saved = const SAVED_BYTES,
        components = const COMPONENTS,
        has_xsave = sym HAS_XSAVE,
        handle = sym handle,
    )
}

/// As [`after_system_call`], but it keeps only the SSE registers, and nothing may unwind through it.
#[unsafe(naked)]
unsafe extern "C" fn enter_lightly() {
    naked_asm!(
        "lea rsp, [rsp - 128]",
        // The compiler takes a system call to change the flags, so any word serves in their place.
        ".irp register, rcx, rcx, rbp, r11, rcx, r9, r8, r10, rdx, rsi, rdi, rax",
        "push \\register",
        ".endr",
        "mov rbp, rsp",
        "sub rsp, 256",
        "and rsp, -16",
        ".irp index, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movaps [rsp + 16 * \\index], xmm\\index",
        ".endr",
        "mov rdi, rbp",
        "call {handle}",
        ".irp index, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movaps xmm\\index, [rsp + 16 * \\index]",
        ".endr",
        "mov rsp, rbp",
        ".irp register, rax, rdi, rsi, rdx, r10, r8, r9, rcx, r11, rbp, rcx",
        "pop \\register",
        ".endr",
        "ret 128",
        handle = sym handle,
    )
}

/// Stub `n` makes the call from within our code, and goes on at `RETURNS[n]`. It needs no stack, so it serves calls that
/// return twice, or on another stack.
#[unsafe(naked)]
unsafe extern "C" fn stubs() {
    naked_asm!(
        ".irp stub, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "syscall",
        "jmp qword ptr [rip + {returns} + 8 * \\stub]",
        ".endr",
        returns = sym RETURNS,
    )
}

fn stub_for(resume: usize) -> usize {
    let serves = |place: &AtomicUsize| {
        place.compare_exchange(0, resume, Relaxed, Relaxed).unwrap_or_else(|it| it ^ resume) == 0
    };
    let Some(index) = RETURNS.iter().position(serves) else {
        report::fail(format_args!(
            "the program calls clone or vfork from more than {STUBS} places in its code"
        ))
    };
    stubs as *const () as usize + index * STUB_BYTES
}

extern "C" fn handle(frame: &mut Frame) {
    let (stand_in, is_counter) = (sys::STAND_IN.get(), matches!(frame.rax, RDTSC | RDTSCP));
    if let Some(stand_in) = stand_in.filter(|_| !tls::is_trapping() && !is_counter) {
        // SAFETY: the kernel was about to get this very call.
        return frame.rax =
            unsafe { stand_in(frame.rax as c_long, frame.arguments, Some(frame.resume)) } as usize;
    }
    // SAFETY: libc gives this thread's `errno`, which neither instruction changes.
    let (errno, error) = unsafe { (libc::__errno_location(), *libc::__errno_location()) };
    let outer_site = tls::site();
    tls::forget_caller();
    // An abort is placed at the program's last call, which tells one failed assertion from another.
    if frame.rax != libc::SYS_tgkill as usize || frame.arguments[2] != libc::SIGABRT as usize {
        tls::set_site(frame.resume);
    }
    match frame.rax {
        RDTSC | RDTSCP => {
            let count = system::machine::read_counter(frame.resume);
            frame.rcx = if frame.rax == RDTSCP { 0 } else { frame.rcx };
            (frame.rax, frame.arguments[2]) = (count as u32 as usize, (count >> 32) as usize);
        }
        number => {
            let call = Call::at(frame.resume, number as c_long, frame.arguments);
            // An unwinder reads this word, and libc's `clone` has no unwind table at its `syscall`.
            // SAFETY: the frame is ours, and the program was about to make this very call.
            let outcome = unsafe {
                let resume = frame.resume;
                (&raw mut frame.resume).write_volatile(resume - SYSCALL_BYTES);
                let outcome = system::trapped(&call);
                frame.resume = resume;
                outcome
            };
            match outcome {
                system::Outcome::Returned(result) => frame.rax = result as usize,
                // SAFETY: the program was about to make this very call.
                system::Outcome::InPlace if stand_in.is_some() => frame.rax = unsafe { call.make() } as usize,
                system::Outcome::InPlace => frame.resume = stub_for(frame.resume),
                system::Outcome::OnStack(stack) => {
                    (frame.rax, frame.rcx, frame.r11) = (0, frame.resume, stack);
                    frame.resume = switch_stack as *const () as usize;
                }
            }
        }
    }
    tls::set_site(outer_site);
    // SAFETY: as above.
    unsafe { *errno = error };
}

/// Goes on at rcx, on the stack in r11.
#[unsafe(naked)]
unsafe extern "C" fn switch_stack() {
    naked_asm!("mov rsp, r11", "jmp rcx")
}

const SYS_USER_DISPATCH: c_int = 2;

/// Gives whether the signal is a trap, from which the thread now goes on in the trampoline.
pub fn divert(signal: c_int, code: c_int, machine: &mut mcontext_t) -> bool {
    match (signal, code) {
        (SIGSYS, SYS_USER_DISPATCH) => (divert_system_call(machine), true).1,
        (SIGSEGV, libc::SI_KERNEL) => divert_counter(machine),
        _ => false,
    }
}
