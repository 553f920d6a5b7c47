//! What the kernel and the processor would tell of the real machine.

use core::ffi::c_int;
use core::mem;
use core::sync::atomic::AtomicIsize;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::oversight::Cause;
use irs_sched::Rng;

use super::Call;
use super::files::{self, Effect};
use crate::calls::{random, time, world};
use crate::core::{doubt, process, thread, virtual_time};
use crate::heap;
use crate::link::{self, settings};
use crate::os::dispatch;
use crate::os::errno::as_kernel;
use crate::os::modules::{self, Origin};
use crate::os::sys::SECOND;

const CYCLES_PER_NANOSECOND: u64 = 3;
const CLOCK_TICKS_PER_SECOND: u64 = 100;

/// The result of an `rdtsc` that has faulted before `site`.
pub fn read_counter(site: usize) -> u64 {
    let is_in_runtime = thread::current().is_none_or(|me| me.local().in_runtime.get());
    match modules::origin_of(site) {
        // It only keeps statistics.
        Origin::Loader => return 0,
        _ if is_in_runtime => {}
        Origin::Vdso => doubt::raise_here(Cause::RealClock, format_args!("")),
        _ if settings::get().is_old_format => doubt::raise_here(Cause::OldFormat, format_args!("rdtsc")),
        _ => return time::read(libc::CLOCK_MONOTONIC).wrapping_mul(CYCLES_PER_NANOSECOND),
    }
    dispatch::catch_counter(false);
    // SAFETY: every x86-64 processor has the instruction.
    let count = unsafe { core::arch::x86_64::_rdtsc() };
    dispatch::catch_counter(true);
    count
}

/// Replaces the kernel's random bytes. libc has drawn its canary from them by now, and has no more use for them.
pub fn seed_auxiliary_vector() {
    let mut rng = Rng::stream(settings::get().seed, !(settings::get().process_id as u64));
    // SAFETY: the kernel has put sixteen bytes there, on the stack.
    unsafe {
        let bytes = libc::getauxval(libc::AT_RANDOM) as *mut [u64; 2];
        if !bytes.is_null() {
            bytes.write_unaligned([rng.next_u64(), rng.next_u64()]);
        }
    }
}

pub unsafe fn randomise(call: &Call) -> isize {
    let [buffer, size, ..] = call.arguments;
    // Which thread libc first asks in may depend on timing, and that must not shift what the program draws.
    let is_programs = call.origin == Origin::Program && !settings::get().is_old_format;
    let stream = if is_programs { random::Stream::Program } else { random::Stream::Libc };
    if buffer != 0 && random::fill_from(stream, buffer as _, size) { size as isize } else { call.make() }
}

/// All of the process's time counts as time in user mode, as it does for `clock`.
pub unsafe fn usage(call: &Call) -> isize {
    let [a, b, ..] = call.arguments;
    let result = call.make();
    if result < 0 || (call.number == libc::SYS_getrusage && a as c_int == libc::RUSAGE_CHILDREN) {
        return result;
    }
    if settings::get().real_time {
        doubt::raise(Cause::RealClock);
        return result;
    }
    // Some programs work until they have used so much, and ask seldom. So each asking counts as a tick.
    static ASKINGS: AtomicIsize = AtomicIsize::new(0);
    let askings = files::in_order(Effect::Reads, || ASKINGS.fetch_add(1, Relaxed)) as u64;
    let used = time::read(libc::CLOCK_PROCESS_CPUTIME_ID) + askings * (SECOND / CLOCK_TICKS_PER_SECOND);
    if call.number == libc::SYS_getrusage {
        let ru_utime =
            libc::timeval { tv_sec: (used / SECOND) as i64, tv_usec: (used % SECOND / 1_000) as i64 };
        (b as *mut libc::rusage).write(libc::rusage { ru_utime, ..mem::zeroed() });
        return 0;
    }
    let ticks = |time: u64| (time / (SECOND / CLOCK_TICKS_PER_SECOND)) as i64;
    if let Some(times) = (a as *mut libc::tms).as_mut() {
        (times.tms_utime, times.tms_stime) = (ticks(used), 0);
    }
    ticks(virtual_time::UPTIME + used) as isize
}

/// It is no event, since `qsort` asks for the size of memory in whichever thread first sorts much.
pub unsafe fn describe(call: &Call) -> isize {
    let result = call.make();
    // A recording of format 1 does not say how much memory its program saw.
    if result == 0 && !settings::get().is_old_format {
        let totalram = link::oversight().memory_bytes.load(Relaxed);
        let (uptime, freeram) = ((virtual_time::UPTIME / SECOND) as i64, totalram / 4 * 3);
        let shown = libc::sysinfo { uptime, totalram, freeram, procs: 2, mem_unit: 1, ..mem::zeroed() };
        (call.arguments[0] as *mut libc::sysinfo).write(shown);
    }
    result
}

pub unsafe fn map(call: &Call) -> isize {
    let [a, b, c, d, e, f] = call.arguments;
    if call.origin != Origin::Program || thread::current().is_none() || settings::get().is_old_format {
        return call.make();
    }
    as_kernel(world::mmap(a as _, b, c as _, d as _, e as _, f as _) as isize)
}

pub unsafe fn remap(call: &Call) -> isize {
    let result = call.make();
    if call.origin == Origin::Program {
        note_remapped(call.arguments[0], result as usize, call.arguments[3] as c_int);
    }
    result
}

/// The kernel puts a mapping that it moves wherever there is room just then.
pub fn note_remapped(from: usize, to: usize, flags: c_int) {
    let is_placed = from == to || flags & libc::MREMAP_FIXED != 0 || heap::ARENAS.contains(&to);
    if !is_placed && to as isize >= 0 && process::has_had_threads() {
        doubt::raise_here(Cause::SystemCall, format_args!("mremap"));
    }
}

pub unsafe fn control_process(call: &Call) -> isize {
    const PR_SET_VMA: c_int = 0x5356_4d41;
    const PR_GET_AUXV: c_int = 0x4155_5856;
    const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
    match call.arguments[0] as c_int {
        option @ (libc::PR_SET_TSC
        | libc::PR_SET_SECCOMP
        | libc::PR_SET_MM
        | PR_SET_SYSCALL_USER_DISPATCH) => call.doubted(format_args!("prctl {option}")),
        // The rest set or give an attribute of the caller's.
        ..=79 | libc::PR_SET_PTRACER | PR_SET_VMA | PR_GET_AUXV => call.make(),
        option => call.doubted(format_args!("prctl {option}")),
    }
}
