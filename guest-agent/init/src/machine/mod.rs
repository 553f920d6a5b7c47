//! The guest's part of the deterministic machine. [`irs_abi::machine`] has the protocol.

mod cpus;
mod executor;
mod filter;
mod hpet;
mod hypercall;
mod idle;
mod perf;
mod rescue;
mod rtc;

use std::ffi::OsString;
use std::io::PipeWriter;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::{fs, io};

use irs_abi::bell::{BELL_PORT, PORT_COUNT};
use irs_abi::machine::{VARIABLE, priority};
use irs_abi::{lockstep, paths};

pub use self::cpus::show_cpus;
use self::executor::Executor;
use self::hpet::Hpet;
pub use self::hypercall::Hypercalls;
use crate::sys::{self, Context};
use crate::world::World;

/// Of each second. The rest is for kernel threads that are born later, and so have no real-time priority.
const REAL_TIME_SHARE_US: &str = "999000";

/// Only the kernel's own first process gets its environment from the command line.
static KIND: LazyLock<Option<OsString>> =
    LazyLock::new(|| std::env::var_os(VARIABLE).filter(|_| std::process::id() == 1));

pub fn is_on() -> bool {
    KIND.is_some()
}

/// The guest then has real CPUs and schedules as usual, and its kernel tells the monitor what it does.
pub fn is_in_lockstep() -> bool {
    KIND.as_ref().is_some_and(|kind| kind == lockstep::NAME)
}

/// Puts the agent first, and the kernel's threads next, which a program that spins would otherwise starve. They
/// can only be reached before the agent enters its own namespace.
pub fn take_priority() -> io::Result<()> {
    /// A kernel with one CPU has started far fewer threads than this.
    const LAST_KERNEL_THREAD: libc::pid_t = 512;
    for thread in (2..LAST_KERNEL_THREAD).take_while(|_| !is_in_lockstep()) {
        let _ = set_policy(thread, libc::SCHED_FIFO, priority::KERNEL);
    }
    set_policy(0, libc::SCHED_FIFO, priority::AGENT).context("cannot take a real-time priority")
}

/// Called in the program's process.
pub fn confine() -> io::Result<()> {
    // SAFETY: takes no pointer.
    unsafe { libc::ioperm(BELL_PORT.into(), PORT_COUNT.into(), 0) };
    if is_in_lockstep() { set_policy(0, libc::SCHED_OTHER, 0) } else { filter::confine() }
}

fn set_policy(thread: libc::pid_t, policy: i32, priority: u64) -> io::Result<()> {
    let priority = priority as i32;
    // SAFETY: the kernel's `sched_param` is one integer, which outlives the call.
    sys::check(unsafe { libc::syscall(libc::SYS_sched_setscheduler, thread, policy, &priority) } as i32)
        .map(drop)
}

/// A program that was built with our drivers needs the runtime's library, which does nothing unless it is told where
/// the region is. The loader looks in these places without being told.
pub fn provide_runtime() {
    let _ = fs::create_dir_all("/usr/lib");
    for directory in ["/usr/lib", "/usr/lib64", "/lib64"] {
        let _ = std::os::unix::fs::symlink(paths::RUNTIME, format!("{directory}/libirs.so"));
    }
}

/// Starts the executor and the idle thread, has the snapshot taken, and lets the executor make its first call.
pub fn start(world: &World, program: libc::pid_t, input: PipeWriter) -> io::Result<&'static Hypercalls> {
    if is_in_lockstep() {
        return start_in_lockstep(world, program, input);
    }
    fs::write("/proc/sys/kernel/sched_rt_runtime_us", REAL_TIME_SHARE_US)?;
    // The kernel would otherwise drop events when they come thick and fast.
    fs::write("/proc/sys/kernel/perf_cpu_time_max_percent", "1")?;
    fs::write("/proc/sys/kernel/perf_event_max_sample_rate", "1000000000")?;
    fs::write("/proc/sys/kernel/perf_cpu_time_max_percent", "0")?;
    // Each task's watch takes a descriptor.
    // SAFETY: the limit outlives the call.
    sys::check(unsafe {
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: 1 << 20, rlim_max: 1 << 20 })
    })?;
    let hypercalls: &'static Hypercalls = Box::leak(Box::new(Hypercalls::open(world)?));
    let hpet = Hpet::open(world)?;
    let mut executor = Executor::new(program, input, hypercalls)?;
    let slice_timer = executor.take_on_scheduling(hpet)?;
    // It has our priority, and so waits until we yield.
    std::thread::Builder::new().stack_size(THREAD_STACK).spawn(move || executor.run(|| {}))?;
    rescue::start(slice_timer, program)?;
    world.prefault();
    // At a breakpoint QEMU moves its clock on to the next timer, so there must be none.
    rtc::run(false)?;
    hpet.run(false);
    hypercall::pass_snapshot_point()?;
    hpet.run(true);
    rtc::run(true)?;
    std::thread::yield_now();
    Ok(hypercalls)
}

fn start_in_lockstep(
    world: &World,
    program: libc::pid_t,
    input: PipeWriter,
) -> io::Result<&'static Hypercalls> {
    let hypercalls: &'static Hypercalls = Box::leak(Box::new(Hypercalls::open(world)?));
    let mut executor = Executor::new(program, input, hypercalls)?;
    executor.open_doorbell()?;
    // The boot has taken almost no virtual time, and a CPU's timers become precise only at its first tick.
    std::thread::sleep(std::time::Duration::from_millis(100));
    world.prefault();
    let (tell, told) = std::sync::mpsc::channel();
    std::thread::Builder::new().stack_size(THREAD_STACK).spawn(move || {
        hypercall::ask_for_snapshot();
        executor.run(|| _ = tell.send(()))
    })?;
    told.recv().map(|()| hypercalls).map_err(io::Error::other)
}

const THREAD_STACK: usize = 128 << 10;

/// Maps part of a file for good.
fn map(file: &impl std::os::fd::AsRawFd, offset: u64, bytes: usize) -> io::Result<&'static [AtomicU64]> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the kernel picks the address, so no existing mapping is replaced. The mapping is aligned and is
    // never removed, and any bytes are a valid atomic.
    unsafe {
        let base = libc::mmap(
            std::ptr::null_mut(),
            bytes,
            access,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            offset as i64,
        );
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(std::slice::from_raw_parts(base.cast(), bytes / 8))
    }
}
