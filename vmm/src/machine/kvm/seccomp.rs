//! The system calls left to a vCPU's thread, which is the one that handles what the guest chooses.

use std::collections::BTreeMap;
use std::io;

use kvm_bindings::KVMIO;
use seccompiler::SeccompCmpArgLen::Dword;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{BpfProgram, SeccompAction, SeccompCondition, SeccompFilter, SeccompRule, TargetArch};

use super::error::{Attempt, Error};

/// What locks, the allocator, signals, the owner's callbacks and the end of a thread need.
const UNCONDITIONAL: [i64; 18] = [
    libc::SYS_brk,
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_close,
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_futex,
    libc::SYS_getpid,
    libc::SYS_gettid,
    libc::SYS_madvise,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_restart_syscall,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_yield,
    libc::SYS_sigaltstack,
    libc::SYS_write,
];

/// Confines the calling thread for good.
///
/// Any other call fails and does not kill: the C library tries some that it can do without.
pub fn confine() -> Result<(), Error> {
    let program = program().map_err(io::Error::other).to("compile the seccomp filter")?;
    seccompiler::apply_filter(&program).map_err(io::Error::other).to("install the seccomp filter")
}

fn program() -> Result<BpfProgram, seccompiler::BackendError> {
    let mut rules: BTreeMap<_, _> = UNCONDITIONAL.into_iter().map(|call| (call, Vec::new())).collect();
    let not_executable = (2, MaskedEq(libc::PROT_EXEC as u64), 0);
    for (call, (argument, test, value)) in [
        (libc::SYS_ioctl, (1, MaskedEq(0xff00), u64::from(KVMIO) << 8)),
        (libc::SYS_mmap, not_executable.clone()),
        (libc::SYS_mprotect, not_executable),
        (libc::SYS_tgkill, (0, Eq, std::process::id().into())),
    ] {
        rules.insert(
            call,
            vec![SeccompRule::new(vec![SeccompCondition::new(argument, Dword, test, value)?])?],
        );
    }
    let refuse = SeccompAction::Errno(libc::EPERM as u32);
    SeccompFilter::new(rules, refuse, SeccompAction::Allow, TargetArch::x86_64)?.try_into()
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::net::UnixDatagram;
    use std::thread;

    use super::*;

    #[test]
    fn a_confined_thread_allocates_but_reaches_no_file_socket_or_other_device() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let attempts = || {
            let ioctl = rustix::io::ioctl_fionread(&file).map_err(io::Error::from);
            [File::open(&file).is_ok(), UnixDatagram::unbound().is_ok(), ioctl.is_ok()]
        };
        let confined = || {
            confine().unwrap();
            (attempts(), vec![1u8; 1 << 24].len())
        };
        assert_eq!(thread::scope(|scope| scope.spawn(confined).join().unwrap()), ([false; 3], 1 << 24));
        assert_eq!(attempts(), [true; 3]);
    }
}
