//! The machine as the program sees it: its CPUs, and where its mappings go.

use core::ffi::{c_int, c_long, c_void};
use core::sync::atomic::Ordering::Relaxed;

use libc::{cpu_set_t, pid_t, pthread_t};

use super::system;
use crate::core::mode::{self, Mapping, Needs};
use crate::core::process::{self, HAS_SHARED_MEMORY};
use crate::core::{executor, thread};
use crate::link::settings;
use crate::os::cpus::current_cpu;
use crate::os::errno::fail_with;

/// The count from `--vcpus`, or from the recording. `None` outside irs-vmm.
fn cpus() -> Option<c_int> {
    thread::current().or_else(process::start_late);
    settings::get().monitored.then(|| settings::get().cpus as c_int)
}

/// Gives an error number.
unsafe fn fill_set(size: usize, set: *mut cpu_set_t) -> Option<c_int> {
    let cpus = cpus()? as usize;
    if size * 8 < cpus {
        return Some(libc::EINVAL);
    }
    for byte in 0..size {
        *set.cast::<u8>().add(byte) = ((1_u32 << cpus.saturating_sub(byte * 8).min(8)) - 1) as u8;
    }
    Some(0)
}

/// The result of a mode that keeps the program's mappings itself.
unsafe fn by_mode(request: Mapping) -> Option<isize> {
    mode::hooked(Needs::PRIVATE_MEMORY).iter().find_map(|mode| mode.mapping(request))
}

pub unsafe extern "C" fn mmap(
    address: *mut c_void,
    length: usize,
    access: c_int,
    flags: c_int,
    fd: c_int,
    offset: i64,
) -> *mut c_void {
    if flags & libc::MAP_SHARED != 0 && access & libc::PROT_WRITE != 0 {
        HAS_SHARED_MEMORY.store(true, Relaxed);
    }
    let is_placed = libc::MAP_FIXED
        | libc::MAP_FIXED_NOREPLACE
        | libc::MAP_32BIT
        | libc::MAP_HUGETLB
        | libc::MAP_GROWSDOWN;
    if let Some(start) = by_mode(Mapping::Map { address, length, access, flags, fd, offset }) {
        return start as *mut c_void;
    }
    let me = thread::current().filter(|_| address.is_null() && flags & is_placed == 0);
    match me.and_then(|me| me.local().with_heap(|heap| heap.place_mapping(length))) {
        Some(place) => real!(mmap(place as *mut c_void, length, access, flags | libc::MAP_FIXED, fd, offset)),
        None => real!(mmap(address, length, access, flags, fd, offset)),
    }
}

pub unsafe extern "C" fn munmap(address: *mut c_void, length: usize) -> c_int {
    by_mode(Mapping::Unmap { address, length })
        .map_or_else(|| real!(munmap(address, length)), |it| it as c_int)
}

pub unsafe extern "C" fn mprotect(address: *mut c_void, length: usize, access: c_int) -> c_int {
    by_mode(Mapping::Protect { address, access })
        .map_or_else(|| real!(mprotect(address, length, access)), |it| it as c_int)
}

pub unsafe extern "C" fn madvise(address: *mut c_void, length: usize, advice: c_int) -> c_int {
    by_mode(Mapping::Advise { address, length, advice })
        .map_or_else(|| real!(madvise(address, length, advice)), |it| it as c_int)
}

pub unsafe extern "C" fn mremap(
    address: *mut c_void,
    length: usize,
    wanted: usize,
    flags: c_int,
    place: *mut c_void,
) -> *mut c_void {
    executor::get().check("calls mremap after it has created a thread");
    let moved = real!(mremap(address, length, wanted, flags, place));
    system::machine::note_remapped(address.addr(), moved.addr(), flags);
    moved
}

pub unsafe extern "C" fn shmat(id: c_int, address: *const c_void, flags: c_int) -> *mut c_void {
    HAS_SHARED_MEMORY.store(true, Relaxed);
    passed!(shmat(id, address, flags))
}

pub unsafe extern "C" fn sysconf(name: c_int) -> c_long {
    process::ensure_started();
    let counts_cpus = matches!(name, libc::_SC_NPROCESSORS_ONLN | libc::_SC_NPROCESSORS_CONF);
    counts_cpus.then(cpus).flatten().map_or_else(|| passed!(sysconf(name)), c_long::from)
}

pub unsafe extern "C" fn get_nprocs() -> c_int {
    cpus().unwrap_or_else(|| real!(get_nprocs()))
}

pub unsafe extern "C" fn get_nprocs_conf() -> c_int {
    cpus().unwrap_or_else(|| real!(get_nprocs_conf()))
}

pub unsafe extern "C" fn sched_getcpu() -> c_int {
    cpus().zip(thread::current()).map_or_else(current_cpu, |(cpus, me)| (me.number as c_int - 1) % cpus)
}

pub unsafe extern "C" fn sched_getaffinity(process: pid_t, size: usize, set: *mut cpu_set_t) -> c_int {
    match fill_set(size, set) {
        Some(0) => 0,
        Some(error) => fail_with(error),
        None => real!(sched_getaffinity(process, size, set)),
    }
}

pub unsafe extern "C" fn pthread_getaffinity_np(
    handle: pthread_t,
    size: usize,
    set: *mut cpu_set_t,
) -> c_int {
    fill_set(size, set).unwrap_or_else(|| real!(pthread_getaffinity_np(handle, size, set)))
}

// A replay may have fewer CPUs than the program sees, so pinning succeeds and does nothing.
pub unsafe extern "C" fn sched_setaffinity(process: pid_t, size: usize, set: *const cpu_set_t) -> c_int {
    cpus().map_or_else(|| real!(sched_setaffinity(process, size, set)), |_| 0)
}

pub unsafe extern "C" fn pthread_setaffinity_np(
    handle: pthread_t,
    size: usize,
    set: *const cpu_set_t,
) -> c_int {
    cpus().map_or_else(|| real!(pthread_setaffinity_np(handle, size, set)), |_| 0)
}

pub unsafe extern "C" fn pthread_attr_setaffinity_np(
    attributes: *mut c_void,
    size: usize,
    set: *const cpu_set_t,
) -> c_int {
    cpus().map_or_else(|| real!(pthread_attr_setaffinity_np(attributes, size, set)), |_| 0)
}
