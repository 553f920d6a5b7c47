//! Stands in for the kernel during an execution in fibers. Every system call comes here, the runtime's own too.
//!
//! A call is served from memory, which is put back, or the execution is declined. So is any call that would fail. As in
//! [`calls`](crate::calls), each pointer is the caller's, and is used only as that call may use it. A bad one faults,
//! which declines too.

#![allow(unsafe_op_in_unsafe_fn)]

use alloc::vec::Vec;
use core::ffi::{c_int, c_long};
use core::ops::Range;

use irs_abi::search::OUTPUT_BYTES;

use super::snapshot::Access;
use super::threads::{self, Birth, NO_SIGNAL_STACK};
use super::{decline, finish, next_thread_id, with_snapshot};
use crate::core::thread;
use crate::link::settings;
use crate::os::lock::Mutex;
use crate::os::sys::{self, PAGE, bit};

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
const SIGNALS: usize = 64;
const UNBLOCKABLE: u64 = bit(libc::SIGKILL) | bit(libc::SIGSTOP);

static PROCESS: Mutex<Option<Process>> = Mutex::new(None);

/// What the kernel would keep for the process.
struct Process {
    actions: [[u64; 4]; SIGNALS],
    cpus: Vec<u8>,
    /// Of the file that is standard output and error.
    status: libc::stat,
    /// At least its last [`OUTPUT_BYTES`].
    output: Vec<u8>,
}

fn with_process<R>(act: impl FnOnce(&mut Process) -> R) -> R {
    act(PROCESS.lock().as_mut().expect("it has been copied"))
}

/// Copies what the kernel has for us. `None` if standard output and error are no longer the end of `file`.
pub fn copy_state(file: (u64, u64)) -> Option<()> {
    let status = sys::status(1)?;
    // SAFETY: the kernel writes within these locals.
    unsafe {
        let is_unchanged = |fd: c_int| {
            sys::status(fd).is_some_and(|it| (it.st_dev, it.st_ino) == file)
                && sys::call(libc::SYS_lseek, [fd as usize, 0, libc::SEEK_CUR as usize])
                    == status.st_size as isize
                && sys::call(libc::SYS_fcntl, [fd as usize, libc::F_GETFL as usize]) as c_int
                    & libc::O_ACCMODE
                    == libc::O_RDWR
        };
        (is_unchanged(1) && is_unchanged(2)).then_some(())?;
        let mut output = alloc::vec![0; (status.st_size as usize).min(OUTPUT_BYTES)];
        let (start, length) = (status.st_size as usize - output.len(), output.len());
        (sys::call(libc::SYS_pread64, [1, output.as_mut_ptr().addr(), length, start]) == length as isize)
            .then_some(())?;
        let (mut actions, mut cpus, mut signal_stack) = ([[0; 4]; SIGNALS], alloc::vec![0; 128], [0; 3]);
        for (signal, action) in (1..).zip(&mut actions) {
            sys::call(libc::SYS_rt_sigaction, [signal, 0, action.as_mut_ptr().addr(), size_of::<u64>()]);
        }
        let length = sys::call(libc::SYS_sched_getaffinity, [0, cpus.len(), cpus.as_mut_ptr().addr()]);
        cpus.truncate(length.try_into().ok()?);
        sys::call(libc::SYS_sigaltstack, [0, signal_stack.as_mut_ptr().addr()]);
        (signal_stack[1] as c_int & libc::SS_ONSTACK == 0).then_some(())?;
        threads::adopt(sys::thread_id(), sys::change_mask(libc::SIG_BLOCK, 0), signal_stack);
        *PROCESS.lock() = Some(Process { actions, cpus, status, output });
    }
    Some(())
}

/// Shows the end of what the execution has printed.
pub fn with_output<R>(act: impl FnOnce(&[u8]) -> R) -> R {
    with_process(|process| act(&process.output[process.output.len().saturating_sub(OUTPUT_BYTES)..]))
}

/// See [`sys::StandIn`].
pub unsafe fn serve(number: c_long, arguments: [usize; 6], resume: Option<usize>) -> isize {
    let served = resume.and_then(|resume| serve_libc(number, arguments, resume));
    served.or_else(|| serve_anyone(number, arguments)).unwrap_or_else(|| decline())
}

/// The calls that we know only as libc makes them on the runtime's behalf.
unsafe fn serve_libc(number: c_long, arguments: [usize; 6], resume: usize) -> Option<isize> {
    let [a, b, c, d, e, _] = arguments;
    let create = |birth| threads::create(birth, next_thread_id(), arguments, resume) as isize;
    Some(match number {
        libc::SYS_clone => {
            create(Birth { flags: a, stack_top: b, parent_id_address: c, id_address: d, thread_pointer: e })
        }
        libc::SYS_clone3 => {
            let [flags, _, id_address, parent_id_address, _, stack, size, thread_pointer] =
                *(a as *const [usize; 8]);
            create(Birth { flags, stack_top: stack + size, parent_id_address, id_address, thread_pointer })
        }
        libc::SYS_exit => threads::exit(),
        libc::SYS_set_robust_list => threads::with_current(|fiber| (fiber.robust_list = a, 0).1),
        // The area begins with the number of the CPU, twice.
        libc::SYS_rseq => ((a as *mut [u32; 2]).write([0; 2]), 0).1,
        libc::SYS_getcpu if b == 0 => ((a as *mut u32).write(0), 0).1,
        libc::SYS_sched_getaffinity => with_process(|Process { cpus, .. }| {
            (b >= cpus.len())
                .then(|| ((c as *mut u8).copy_from(cpus.as_ptr(), cpus.len()), cpus.len() as isize).1)
        })?,
        _ => return None,
    })
}

unsafe fn serve_anyone(number: c_long, [a, b, c, d, _, _]: [usize; 6]) -> Option<isize> {
    let is_output = (1..=2).contains(&(a as c_int));
    let is_wake = || matches!(b as c_int & !libc::FUTEX_PRIVATE_FLAG, libc::FUTEX_WAKE);
    match number {
        libc::SYS_exit_group if a as u8 == 0 => finish(),
        libc::SYS_getpid => Some(settings::get().process_id as isize),
        libc::SYS_gettid => Some(threads::with_current(|fiber| fiber.id as isize)),
        libc::SYS_getuid | libc::SYS_geteuid | libc::SYS_getgid | libc::SYS_getegid => {
            Some(sys::call_kernel(number, []))
        }
        // For the runtime's own patience. The program's clocks are virtual.
        libc::SYS_clock_gettime if a as c_int == libc::CLOCK_MONOTONIC => {
            let mut time = sys::timespec(0);
            sys::call_kernel(number, [a, (&raw mut time).addr()]);
            ((b as *mut libc::timespec).write(time), Some(0)).1
        }
        // To wait in the kernel is declined, so there is nobody to wake.
        libc::SYS_futex if is_wake() && a != 0 && a.is_multiple_of(4) => Some(0),
        // To ask for the name is declined.
        libc::SYS_prctl if a as c_int == libc::PR_SET_NAME => ((b as *const u8).read_volatile(), Some(0)).1,
        libc::SYS_prctl if a as c_int == PR_SET_SYSCALL_USER_DISPATCH => Some(0),

        libc::SYS_rt_sigprocmask if d == size_of::<u64>() => change_mask(a as c_int, b as _, c as _),
        libc::SYS_rt_sigaction if d == size_of::<u64>() => change_action(a as c_int, b as _, c as _),
        libc::SYS_sigaltstack => change_signal_stack(a as _, b as _),

        libc::SYS_write if is_output => print([b, c]),
        libc::SYS_writev if is_output && c <= libc::UIO_MAXIOV as usize => {
            (0..c).map(|index| print(*(b as *const [usize; 2]).add(index))).sum()
        }
        libc::SYS_fstat if is_output => describe_output(b as _),
        libc::SYS_newfstatat if is_output && d as c_int == libc::AT_EMPTY_PATH && *(b as *const u8) == 0 => {
            describe_output(c as _)
        }
        libc::SYS_ioctl if is_output && b as u32 == libc::TCGETS as u32 => Some(-libc::ENOTTY as isize),

        libc::SYS_mmap => map(a, b, access_of(c)?, d as c_int),
        libc::SYS_munmap => change(pages(a, b)?, Access::Unmapped),
        libc::SYS_mprotect => change(pages(a, b)?, access_of(c)?),
        libc::SYS_madvise if c as c_int == libc::MADV_DONTNEED => {
            with_snapshot(|snapshot| snapshot.fill_with_zeroes(pages(a, b)?).then_some(0))
        }
        // libc's allocator, which serves what the program does not see, then turns to `mmap`.
        libc::SYS_brk if thread::current().is_none() => Some(sys::call_kernel(number, [0])),
        _ => None,
    }
}

unsafe fn change_mask(how: c_int, set: *const u64, old: *mut u64) -> Option<isize> {
    let before = threads::with_current(|fiber| fiber.signal_mask);
    let after = match ((!set.is_null()).then(|| set.read_unaligned()), how) {
        (None, _) => before,
        (Some(set), libc::SIG_BLOCK) => before | set,
        (Some(set), libc::SIG_UNBLOCK) => before & !set,
        (Some(set), libc::SIG_SETMASK) => set,
        _ => return None,
    };
    threads::with_current(|fiber| fiber.signal_mask = after & !UNBLOCKABLE);
    give(old, before)
}

unsafe fn change_action(signal: c_int, new: *const [u64; 4], old: *mut [u64; 4]) -> Option<isize> {
    let before = with_process(|process| {
        let action = process
            .actions
            .get_mut((signal as usize).wrapping_sub(1))
            .filter(|_| bit(signal) & UNBLOCKABLE == 0)?;
        let [handler, flags, restorer, mask] = if new.is_null() { *action } else { new.read_unaligned() };
        Some(core::mem::replace(action, [handler, flags, restorer, mask & !UNBLOCKABLE]))
    })?;
    give(old, before)
}

unsafe fn change_signal_stack(new: *const [usize; 3], old: *mut [usize; 3]) -> Option<isize> {
    let before = threads::with_current(|fiber| fiber.signal_stack);
    let after = match (!new.is_null()).then(|| new.read_unaligned()) {
        None => before,
        Some([_, flags, _]) if flags as c_int == libc::SS_DISABLE => NO_SIGNAL_STACK,
        Some([start, flags, size]) if flags as c_int == 0 && size >= libc::MINSIGSTKSZ => [start, 0, size],
        _ => return None,
    };
    threads::with_current(|fiber| fiber.signal_stack = after);
    give(old, before)
}

/// For a result that the caller need not ask for.
unsafe fn give<T>(place: *mut T, value: T) -> Option<isize> {
    if !place.is_null() {
        place.write_unaligned(value);
    }
    Some(0)
}

unsafe fn print([start, length]: [usize; 2]) -> Option<isize> {
    (start != 0 && length <= 16 * OUTPUT_BYTES).then_some(())?;
    with_process(|Process { status, output, .. }| {
        if output.len() > 2 * OUTPUT_BYTES {
            output.drain(..output.len() - OUTPUT_BYTES);
        }
        output.extend_from_slice(core::slice::from_raw_parts(start as *const u8, length));
        status.st_size += length as i64;
        status.st_blocks = (status.st_size as usize).next_multiple_of(PAGE) as i64 / 512;
    });
    Some(length as isize)
}

unsafe fn describe_output(place: *mut libc::stat) -> Option<isize> {
    (place.write_unaligned(with_process(|process| process.status)), Some(0)).1
}

fn access_of(protection: usize) -> Option<Access> {
    const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;
    match protection as c_int {
        libc::PROT_NONE => Some(Access::Forbidden),
        libc::PROT_READ => Some(Access::Read),
        READ_WRITE => Some(Access::Write),
        _ => None,
    }
}

fn pages(start: usize, length: usize) -> Option<Range<usize>> {
    let end = start.checked_add(length.checked_next_multiple_of(PAGE)?)?;
    (start.is_multiple_of(PAGE) && length != 0).then_some(start..end)
}

fn change(range: Range<usize>, access: Access) -> Option<isize> {
    with_snapshot(|snapshot| snapshot.change(range, access)).then_some(0)
}

unsafe fn map(address: usize, length: usize, access: Access, flags: c_int) -> Option<isize> {
    const ZEROES: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    const FIXED_ZEROES: c_int = ZEROES | libc::MAP_FIXED;
    // The kernel may refuse to promise more than this.
    const LARGEST: usize = 1 << 27;
    let start = match flags & !(libc::MAP_NORESERVE | libc::MAP_STACK) {
        _ if length > LARGEST => return None,
        FIXED_ZEROES => address,
        ZEROES if address == 0 => with_snapshot(|snapshot| snapshot.place(length.next_multiple_of(PAGE)))?,
        _ => return None,
    };
    let range = pages(start, length)?;
    with_snapshot(|snapshot| snapshot.fill_with_zeroes(range.clone())).then_some(())?;
    change(range, access).map(|_| start as isize)
}
