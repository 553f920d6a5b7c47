//! Keeps the program from seeing or changing how it is scheduled.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use irs_abi::machine::{emulated, priority};
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, sock_filter};

use crate::sys::{self, Context};

/// Where the program's process keeps the filter's listener until `execve`, for the agent to copy.
const LISTENER: i32 = 999;
const X86_64: u32 = 0xc000_003e;
/// Once the monitor has a call, a signal no longer interrupts it. From Linux 5.19.
const WAIT_KILLABLE: libc::c_ulong = 1 << 5;

/// Called in the program's process.
pub(super) fn confine() -> io::Result<()> {
    use emulated::{SCHED_GETAFFINITY, SCHED_GETPARAM, SCHED_SETAFFINITY, SCHED_YIELD};
    let to_monitor = [SCHED_YIELD, SCHED_GETPARAM, SCHED_SETAFFINITY, SCHED_GETAFFINITY]
        .map(|call| (call, libc::SECCOMP_RET_USER_NOTIF));
    // These return 0, which is success and also the ordinary policy.
    let ignored = [
        libc::SYS_sched_setscheduler,
        libc::SYS_sched_setparam,
        libc::SYS_sched_setattr,
        libc::SYS_sched_getscheduler,
    ]
    .map(|call| (call as u32, libc::SECCOMP_RET_ERRNO));

    // Its callers then fall back on the older calls.
    let unknown = (libc::SYS_sched_getattr as u32, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32);

    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let (load, give) =
        (|offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0), |action| step(BPF_RET, action, 0, 0));
    let mut steps =
        vec![load(4), step(BPF_JMP | BPF_JEQ, X86_64, 1, 0), give(libc::SECCOMP_RET_ALLOW), load(0)];
    for (call, action) in to_monitor.into_iter().chain(ignored).chain([unknown]) {
        steps.extend([step(BPF_JMP | BPF_JEQ, call, 0, 1), give(action)]);
    }
    steps.push(give(libc::SECCOMP_RET_ALLOW));
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };

    super::set_policy(0, libc::SCHED_FIFO, priority::PREEMPTED)?;
    // SAFETY: `program` describes `steps`, and both outlive the call. Nothing owns either descriptor.
    unsafe {
        let install = |flags: libc::c_ulong| {
            let flags = flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
            sys::own(libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) as i32)
        };
        let listener = install(WAIT_KILLABLE).or_else(|_| install(0))?;
        sys::check(libc::dup3(listener.as_raw_fd(), LISTENER, libc::O_CLOEXEC)).map(drop)
    }
}

/// Called in the agent, after `program` has been confined.
pub(super) fn listener(program: libc::pid_t) -> io::Result<File> {
    // SAFETY: neither call takes a pointer, and both descriptors are new.
    unsafe {
        sys::own(libc::syscall(libc::SYS_pidfd_open, program, 0) as i32)
            .and_then(|process| {
                sys::own(libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), LISTENER, 0) as i32)
            })
            .context("the kernel has no seccomp notifications (Linux 5.6, CONFIG_SECCOMP_FILTER)")
    }
}
