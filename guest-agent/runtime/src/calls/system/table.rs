//! Every system call: it cannot matter, or we order it, or it is a doubt. So is any call that is not listed.

use core::ffi::c_long;

use super::files;
use super::files::Effect::{self, Changes, Numbers, Reads, Writes};
use super::{Call, machine, processes, routes, signals, sockets};

pub type Handler = unsafe fn(&Call) -> isize;

#[derive(Clone, Copy)]
pub enum Treatment {
    /// Its result follows from the caller's own history, and no other thread can tell when it was made.
    Harmless,
    /// An event on the files. Its first argument is a descriptor.
    OnDescriptor(Effect),
    /// An event on the files. This argument is a path.
    OnPath(usize, Effect),
    /// Another event on the files.
    OnFiles(Effect),
    /// It is what the libc function of that name does under us, and so no event in format 1.
    AsExported(Handler),
    /// The handler orders it, makes its result repeat, or raises a doubt, as the arguments require.
    Special(Handler),
    /// It starts a thread or a process.
    Spawns,
    Doubt,
}

macro_rules! table {
    ($($treatment:expr => $($name:ident)+;)*) => {
        /// The treatment, and the call's name if it is listed.
        pub fn look_up(number: c_long) -> (Treatment, Option<&'static str>) {
            use Treatment::*;
            match number {
                $($(libc::$name => ($treatment, stringify!($name).strip_prefix("SYS_")),)+)*
                _ => (Doubt, None),
            }
        }
    };
}

table! {
    // Memory. Where a mapping goes is settled by `mmap`.
    Harmless => SYS_brk SYS_munmap SYS_mprotect SYS_madvise SYS_msync SYS_mlock SYS_mlock2 SYS_munlock SYS_mlockall
        SYS_munlockall SYS_pkey_alloc SYS_pkey_free SYS_pkey_mprotect SYS_membarrier SYS_mbind SYS_get_mempolicy
        SYS_set_mempolicy;
    Special(machine::map) => SYS_mmap;
    Special(machine::remap) => SYS_mremap;
    Doubt => SYS_mincore SYS_remap_file_pages SYS_migrate_pages SYS_move_pages SYS_userfaultfd SYS_process_madvise;

    // Who the process is, which the agent has fixed.
    Special(processes::identify) => SYS_getpid SYS_getpgrp SYS_getpgid;
    Harmless => SYS_getppid SYS_gettid SYS_setpgid SYS_getsid SYS_setsid SYS_uname
        SYS_getuid SYS_geteuid SYS_getresuid SYS_getgid SYS_getegid SYS_getresgid SYS_getgroups SYS_capget
        SYS_setuid SYS_setreuid SYS_setresuid SYS_setfsuid SYS_setgid SYS_setregid SYS_setresgid SYS_setfsgid
        SYS_setgroups SYS_capset SYS_getrlimit SYS_setrlimit SYS_prlimit64 SYS_personality;
    Special(machine::control_process) => SYS_prctl;

    // A thread's own settings. The policy decides who runs, whatever the priorities.
    Harmless => SYS_arch_prctl SYS_set_tid_address SYS_set_robust_list SYS_get_robust_list SYS_rseq SYS_sigaltstack
        SYS_getpriority SYS_setpriority SYS_ioprio_get SYS_ioprio_set SYS_sched_getparam SYS_sched_setparam
        SYS_sched_getscheduler SYS_sched_setscheduler SYS_sched_getattr SYS_sched_setattr SYS_sched_get_priority_max
        SYS_sched_get_priority_min SYS_sched_rr_get_interval SYS_restart_syscall;
    Special(routes::futex) => SYS_futex;
    AsExported(routes::threads) => SYS_sched_yield SYS_sched_getaffinity SYS_sched_setaffinity SYS_getcpu;

    // Time and chance.
    Harmless => SYS_clock_getres;
    AsExported(routes::time) => SYS_clock_gettime SYS_gettimeofday SYS_time SYS_nanosleep SYS_clock_nanosleep;
    AsExported(machine::usage) => SYS_getrusage SYS_times;
    Special(machine::describe) => SYS_sysinfo;
    Special(machine::randomise) => SYS_getrandom;
    Special(signals::timer) => SYS_alarm SYS_setitimer SYS_getitimer SYS_timer_create SYS_timer_settime
        SYS_timer_gettime SYS_timer_delete SYS_timerfd_settime SYS_timerfd_gettime;
    Harmless => SYS_timer_getoverrun;
    Doubt => SYS_settimeofday SYS_clock_settime SYS_adjtimex SYS_clock_adjtime;

    // Signals. A handler that runs at a moment which we did not choose raises its own doubt.
    Special(signals::set_action) => SYS_rt_sigaction;
    Special(signals::set_mask) => SYS_rt_sigprocmask;
    Special(signals::send) => SYS_kill SYS_tkill SYS_tgkill SYS_rt_sigqueueinfo SYS_rt_tgsigqueueinfo;
    Special(signals::suspend) => SYS_pause SYS_rt_sigsuspend;
    AsExported(routes::signals) => SYS_rt_sigtimedwait SYS_rt_sigpending;
    Harmless => SYS_rt_sigreturn;

    // Files.
    Special(files::open) => SYS_open SYS_openat SYS_creat;
    Special(files::status) => SYS_stat SYS_lstat SYS_fstat SYS_newfstatat SYS_statx;
    Special(files::control) => SYS_fcntl;
    Special(files::control_device) => SYS_ioctl;
    Special(files::lock) => SYS_flock;
    Special(files::copy) => SYS_sendfile SYS_copy_file_range;
    OnDescriptor(Reads) => SYS_pread64 SYS_preadv SYS_lseek SYS_getdents SYS_getdents64 SYS_fstatfs SYS_fgetxattr
        SYS_flistxattr;
    OnDescriptor(Writes) => SYS_pwrite64 SYS_pwritev SYS_ftruncate SYS_fallocate;
    OnDescriptor(Changes) => SYS_fchmod SYS_fchown SYS_fchdir SYS_fsetxattr SYS_fremovexattr;
    OnPath(0, Reads) => SYS_access SYS_readlink SYS_statfs SYS_getxattr SYS_lgetxattr SYS_listxattr SYS_llistxattr;
    OnPath(1, Reads) => SYS_faccessat SYS_faccessat2 SYS_readlinkat;
    OnFiles(Reads) => SYS_getcwd;
    OnFiles(Changes) => SYS_mkdir SYS_mkdirat SYS_rmdir SYS_unlink SYS_unlinkat SYS_rename SYS_renameat SYS_renameat2
        SYS_link SYS_linkat SYS_symlink SYS_symlinkat SYS_mknod SYS_mknodat SYS_truncate SYS_chmod SYS_fchmodat
        SYS_fchmodat2 SYS_chown SYS_lchown SYS_fchownat SYS_chdir SYS_umask SYS_setxattr SYS_lsetxattr SYS_removexattr
        SYS_lremovexattr;
    Special(files::set_times) => SYS_utime SYS_utimes SYS_futimesat SYS_utimensat;
    Harmless => SYS_fsync SYS_fdatasync SYS_sync SYS_syncfs SYS_sync_file_range SYS_fadvise64 SYS_readahead;
    Doubt => SYS_openat2 SYS_preadv2 SYS_pwritev2 SYS_name_to_handle_at SYS_open_by_handle_at SYS_ustat SYS_sysfs
        SYS_inotify_init SYS_inotify_init1 SYS_inotify_add_watch SYS_inotify_rm_watch SYS_fanotify_init
        SYS_fanotify_mark SYS_io_setup SYS_io_destroy SYS_io_submit SYS_io_cancel SYS_io_getevents SYS_io_uring_setup
        SYS_io_uring_enter SYS_io_uring_register;

    // Descriptors, pipes and sockets.
    Special(files::close) => SYS_close;
    Special(files::replace) => SYS_dup2 SYS_dup3;
    OnFiles(Numbers) => SYS_dup SYS_close_range SYS_memfd_create SYS_timerfd_create SYS_signalfd
        SYS_signalfd4 SYS_pipe SYS_pipe2 SYS_socketpair SYS_eventfd SYS_eventfd2 SYS_epoll_create SYS_epoll_create1;
    Special(sockets::create) => SYS_socket;
    Special(sockets::set_up) => SYS_bind SYS_listen;
    Special(sockets::option) => SYS_getsockopt;
    Harmless => SYS_setsockopt SYS_getsockname SYS_getpeername;
    Special(routes::transfer) => SYS_read SYS_readv SYS_write SYS_writev SYS_recvfrom SYS_recvmsg SYS_sendto SYS_sendmsg
        SYS_accept SYS_accept4 SYS_connect SYS_shutdown SYS_epoll_ctl;
    AsExported(routes::poll) => SYS_poll SYS_ppoll SYS_select SYS_pselect6 SYS_epoll_wait SYS_epoll_pwait
        SYS_epoll_pwait2;
    Special(sockets::unordered) => SYS_sendmmsg SYS_recvmmsg;
    Doubt => SYS_splice SYS_tee SYS_vmsplice;

    // Other processes. Starting one is the doubt, so waiting for it adds nothing.
    Spawns => SYS_fork SYS_vfork SYS_clone SYS_clone3;
    Special(processes::execute) => SYS_execve SYS_execveat;
    Special(processes::wait) => SYS_wait4;
    Harmless => SYS_waitid;
    Special(processes::end) => SYS_exit_group;
    Doubt => SYS_exit SYS_ptrace SYS_process_vm_readv SYS_process_vm_writev SYS_kcmp SYS_pidfd_open SYS_pidfd_getfd
        SYS_pidfd_send_signal SYS_futex_waitv SYS_shmget SYS_shmat SYS_shmctl SYS_shmdt SYS_semget SYS_semop
        SYS_semtimedop SYS_semctl SYS_msgget SYS_msgsnd SYS_msgrcv SYS_msgctl SYS_mq_open SYS_mq_unlink
        SYS_mq_timedsend SYS_mq_timedreceive SYS_mq_notify SYS_mq_getsetattr;

    // The machine itself.
    Doubt => SYS_unshare SYS_setns SYS_chroot SYS_pivot_root SYS_mount SYS_umount2 SYS_mount_setattr SYS_open_tree
        SYS_move_mount SYS_fsopen SYS_fsconfig SYS_fsmount SYS_fspick SYS_swapon SYS_swapoff SYS_quotactl SYS_acct
        SYS_sethostname SYS_setdomainname SYS_syslog SYS_reboot SYS_kexec_load SYS_kexec_file_load SYS_init_module
        SYS_finit_module SYS_delete_module SYS_iopl SYS_ioperm SYS_modify_ldt SYS_vhangup SYS_bpf SYS_perf_event_open
        SYS_seccomp SYS_landlock_create_ruleset SYS_landlock_add_rule SYS_landlock_restrict_self SYS_add_key
        SYS_request_key SYS_keyctl SYS_memfd_secret;
}
