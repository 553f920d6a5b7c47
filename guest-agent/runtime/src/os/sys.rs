//! System calls and instructions, made directly: they leave `errno` alone, are no cancellation points,
//! and do not come back to our own exports.

use core::arch::asm;
use core::ffi::{CStr, c_char, c_int, c_long};
use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI32, AtomicU32};
use core::{fmt, ptr};

use super::cell::StartupCell;
use super::dispatch;

pub const PAGE: usize = 4096;
pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000 * MILLISECOND;

/// Takes a call's number and arguments, and where libc goes on if the runtime has let that make the call untrapped.
pub type StandIn = unsafe fn(c_long, [usize; 6], Option<usize>) -> isize;

/// While there is one, it gets every system call in the kernel's place.
pub static STAND_IN: StartupCell<Option<StandIn>> = StartupCell::new(None);

/// Gives a negative `errno` on failure.
///
/// # Safety
/// The arguments must suit the call.
pub unsafe fn call<const N: usize>(number: c_long, arguments: [usize; N]) -> isize {
    // SAFETY: passed on to the caller.
    unsafe {
        match STAND_IN.get() {
            Some(stand_in) => {
                stand_in(number, core::array::from_fn(|at| *arguments.get(at).unwrap_or(&0)), None)
            }
            None => call_kernel(number, arguments),
        }
    }
}

/// Goes past the [`STAND_IN`].
///
/// # Safety
/// The arguments must suit the call.
pub unsafe fn call_kernel<const N: usize>(number: c_long, arguments: [usize; N]) -> isize {
    let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the kernel changes these registers alone, and such memory as the caller gave it.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

fn call_without_pointers<const N: usize>(number: c_long, arguments: [usize; N]) -> isize {
    // SAFETY: its users, all in this file, make calls that neither read nor write memory.
    unsafe { call(number, arguments) }
}

pub fn process_id() -> i32 {
    call_without_pointers(libc::SYS_getpid, []) as i32
}

pub fn thread_id() -> i32 {
    call_without_pointers(libc::SYS_gettid, []) as i32
}

pub fn user_id() -> i32 {
    call_without_pointers(libc::SYS_getuid, []) as i32
}

pub fn session_of(process_id: u32) -> isize {
    call_without_pointers(libc::SYS_getsid, [process_id as usize])
}

/// Gives the mask before.
pub fn change_mask(how: c_int, set: u64) -> u64 {
    let mut old = 0_u64;
    // SAFETY: both have the size of the kernel's set.
    unsafe {
        call(libc::SYS_rt_sigprocmask, [how as usize, &raw const set as usize, &raw mut old as usize, 8])
    };
    old
}

pub fn pending_signals() -> u64 {
    let mut set = 0_u64;
    // SAFETY: it has the size of the kernel's set.
    unsafe { call(libc::SYS_rt_sigpending, [&raw mut set as usize, 8]) };
    set
}

pub fn status(fd: c_int) -> Option<libc::stat> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel fills in `status`, which has its layout, unless it fails.
    unsafe {
        (call(libc::SYS_fstat, [fd as usize, status.as_mut_ptr() as usize]) == 0)
            .then(|| status.assume_init())
    }
}

/// # Safety
/// The kernel reads `path`.
pub unsafe fn status_at(folder: c_int, path: *const c_char) -> Option<libc::stat> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    let arguments = [folder as usize, path as usize, status.as_mut_ptr() as usize];
    // SAFETY: as for `status`.
    unsafe { (call(libc::SYS_newfstatat, arguments) == 0).then(|| status.assume_init()) }
}

/// The magic number of the file system that the file is on.
pub fn file_system_of(fd: c_int) -> Option<i64> {
    let mut found = MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: as for `status`.
    unsafe {
        (call(libc::SYS_fstatfs, [fd as usize, found.as_mut_ptr() as usize]) == 0)
            .then(|| found.assume_init().f_type)
    }
}

/// Room for a short C string, for where the heap cannot be used.
pub struct Text<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Self { bytes: [0; N], length: 0 }
    }
}

impl<const N: usize> Text<N> {
    /// Keeps as much as fits.
    pub fn of(&mut self, text: fmt::Arguments) -> &CStr {
        self.length = 0;
        let _ = fmt::write(self, text);
        self.bytes[self.length] = 0;
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl<const N: usize> fmt::Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (place, byte) in self.bytes[self.length..N - 1].iter_mut().zip(text.bytes()) {
            *place = byte;
            self.length += 1;
        }
        Ok(())
    }
}

pub fn yield_cpu() {
    call_without_pointers(libc::SYS_sched_yield, []);
}

pub fn raise(signal: c_int) {
    signal_thread(thread_id(), signal);
}

pub fn signal_thread(thread_id: i32, signal: c_int) {
    call_without_pointers(libc::SYS_tgkill, [process_id() as usize, thread_id as usize, signal as usize]);
}

/// Ends the process by a signal's default action.
pub fn die_by(signal: c_int) {
    let (default_action, only) = ([0_usize; 4], 1_u64 << (signal - 1));
    // SAFETY: the kernel only reads the action and the set, which have its sizes.
    unsafe {
        call(libc::SYS_rt_sigaction, [signal as usize, &raw const default_action as usize, 0, 8]);
        call(libc::SYS_rt_sigprocmask, [libc::SIG_UNBLOCK as usize, &raw const only as usize, 0, 8]);
    }
    raise(signal);
}

pub fn exit_process(status: u8) -> ! {
    loop {
        call_without_pointers(libc::SYS_exit_group, [status.into()]);
    }
}

pub fn timespec(nanoseconds: u64) -> libc::timespec {
    libc::timespec { tv_sec: (nanoseconds / SECOND) as i64, tv_nsec: (nanoseconds % SECOND) as i64 }
}

pub fn nanoseconds(time: libc::timespec) -> u64 {
    (time.tv_sec.max(0) as u64).saturating_mul(SECOND).saturating_add(time.tv_nsec as u64)
}

/// The user time of a thread, as sampled by timer ticks. It stands still while the thread's vCPU does.
pub fn sampled_user_time(thread_id: i32, is_process: bool) -> u64 {
    const PER_THREAD_USER_TIME: i32 = 5;
    const PER_PROCESS_USER_TIME: i32 = 1;
    let clock = !thread_id << 3 | if is_process { PER_PROCESS_USER_TIME } else { PER_THREAD_USER_TIME };
    read_clock(clock)
}

/// The time-stamp counter, or about that where it cannot be read.
#[inline]
pub fn cycles() -> u64 {
    if dispatch::catches_counter() {
        return 3 * read_clock(libc::CLOCK_MONOTONIC);
    }
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

pub fn read_clock(clock: libc::clockid_t) -> u64 {
    let mut time = timespec(0);
    // SAFETY: `time` is ours to write.
    unsafe { call(libc::SYS_clock_gettime, [clock as usize, &raw mut time as usize]) };
    nanoseconds(time)
}

static FUTEX_SCOPE: AtomicI32 = AtomicI32::new(libc::FUTEX_PRIVATE_FLAG);

/// From now on the runtime's threads may be in different processes.
pub fn share_futexes() {
    FUTEX_SCOPE.store(0, Relaxed);
}

/// Sleeps while `word` is `expected`. Gives whether a signal handler ran.
pub fn futex_wait(word: &AtomicU32, expected: u32, limit: Option<u64>) -> bool {
    let limit = limit.map(timespec);
    let limit = limit.as_ref().map_or(ptr::null(), ptr::from_ref);
    let operation = (libc::FUTEX_WAIT | FUTEX_SCOPE.load(Relaxed)) as usize;
    // SAFETY: the kernel only reads `word` and `limit`.
    let result = unsafe {
        call(libc::SYS_futex, [word.as_ptr() as usize, operation, expected as usize, limit as usize])
    };
    result == -(libc::EINTR as isize)
}

pub fn futex_wake(word: &AtomicU32) {
    let operation = (libc::FUTEX_WAKE | FUTEX_SCOPE.load(Relaxed)) as usize;
    call_without_pointers(libc::SYS_futex, [word.as_ptr() as usize, operation, 1]);
}

pub fn futex_wait_for_other_process(word: &AtomicU32, expected: u32) {
    // SAFETY: the kernel only reads the word.
    unsafe { call(libc::SYS_futex, [word.as_ptr() as usize, libc::FUTEX_WAIT as usize, expected as usize]) };
}

pub fn futex_wake_other_process(word: &AtomicU32) {
    call_without_pointers(libc::SYS_futex, [word.as_ptr() as usize, libc::FUTEX_WAKE as usize, 1]);
}

pub fn sleep(nanoseconds: u64) {
    futex_wait(&AtomicU32::new(0), 0, Some(nanoseconds));
}

pub fn write_error(text: &[u8]) {
    // SAFETY: the kernel only reads `text`.
    unsafe { call(libc::SYS_write, [2, text.as_ptr() as usize, text.len()]) };
}

pub fn out_byte(port: u16, value: u8) {
    // SAFETY: the port leads to the monitor, which may change the shared page and nothing else.
    unsafe { asm!("out dx, al", in("dx") port, in("al") value, options(nostack, preserves_flags)) };
}

pub fn out_word(port: u16, value: u16) {
    // SAFETY: as for `out_byte`.
    unsafe { asm!("out dx, ax", in("dx") port, in("ax") value, options(nostack, preserves_flags)) };
}

pub fn has_children() -> bool {
    // This leaves out isolated threads, which signal nothing when they end.
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    call_without_pointers(libc::SYS_waitid, [libc::P_ALL as usize, 0, 0, options as usize]) == 0
}

pub fn has_alarm() -> bool {
    let mut timer = [0_i64; 4];
    // SAFETY: `timer` has the size of an `itimerval`.
    unsafe { call(libc::SYS_getitimer, [libc::ITIMER_REAL as usize, &raw mut timer as usize]) };
    timer != [0; 4]
}

pub struct File(usize);

impl File {
    pub fn open(path: &CStr, access: c_int) -> Option<Self> {
        // SAFETY: the kernel only reads `path`.
        let file =
            unsafe { call(libc::SYS_open, [path.as_ptr() as usize, (access | libc::O_CLOEXEC) as usize]) };
        usize::try_from(file).ok().map(Self)
    }

    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        // SAFETY: the kernel writes within `buffer`.
        let length = unsafe { call(libc::SYS_read, [self.0, buffer.as_mut_ptr() as usize, buffer.len()]) };
        &buffer[..length.max(0) as usize]
    }

    /// The next entries of a folder, as the kernel's `linux_dirent64`s.
    pub fn read_entries<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        // SAFETY: the kernel writes within `buffer`.
        let length =
            unsafe { call(libc::SYS_getdents64, [self.0, buffer.as_mut_ptr() as usize, buffer.len()]) };
        &buffer[..length.max(0) as usize]
    }

    /// # Safety
    /// Nothing may rely on what is now at `place`.
    pub unsafe fn map_over(&self, place: Range<usize>, offset: usize) -> bool {
        let flags = (libc::MAP_SHARED | libc::MAP_FIXED) as usize;
        // SAFETY: the caller gives up the place.
        unsafe { call(libc::SYS_mmap, [place.start, place.len(), READ_WRITE, flags, self.0, offset]) >= 0 }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        call_without_pointers(libc::SYS_close, [self.0]);
    }
}

const READ_WRITE: usize = (libc::PROT_READ | libc::PROT_WRITE) as usize;

/// Zeroes that cost nothing until they are used, at `address` if there is one.
pub fn reserve(address: Option<usize>, length: usize) -> Option<usize> {
    let placement = address.map_or(0, |_| libc::MAP_FIXED_NOREPLACE);
    // SAFETY: neither placement replaces a mapping.
    unsafe { map_zeroes(address.unwrap_or(0), length, placement) }
}

/// Puts fresh private zeroes in a place.
///
/// # Safety
/// Nothing may rely on what is there now.
pub unsafe fn replace_with_zeroes(place: Range<usize>) {
    // SAFETY: the caller gives up the place.
    unsafe { map_zeroes(place.start, place.len(), libc::MAP_FIXED) };
}

unsafe fn map_zeroes(address: usize, length: usize, placement: c_int) -> Option<usize> {
    // `MAP_STACK` and the advice both say: no huge pages, since this memory is used sparsely.
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK | placement;
    // SAFETY: the caller answers for the placement, and the advice changes no contents.
    unsafe {
        let start = call(libc::SYS_mmap, [address, length, READ_WRITE, flags as usize, usize::MAX]);
        let start = usize::try_from(start).ok()?;
        advise(start..start + length, libc::MADV_NOHUGEPAGE);
        Some(start)
    }
}

/// # Safety
/// If the advice discards the contents of `place`, nothing may rely on them.
pub unsafe fn advise(place: Range<usize>, advice: c_int) {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_madvise, [place.start, place.len(), advice as usize]) };
}

/// # Safety
/// Nothing may use `place` from now on.
pub unsafe fn forbid(place: Range<usize>) {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_mprotect, [place.start, place.len(), libc::PROT_NONE as usize]) };
}

pub fn read_link<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    // SAFETY: the kernel reads `path` and writes within `buffer`.
    let length = unsafe {
        call(libc::SYS_readlink, [path.as_ptr() as usize, buffer.as_mut_ptr() as usize, buffer.len()])
    };
    &buffer[..length.max(0) as usize]
}

/// A signal's handler and flags.
pub fn signal_action(signal: c_int) -> (usize, c_int) {
    let mut action = [0_usize; 4];
    // SAFETY: `action` has the size of the kernel's `sigaction`.
    unsafe { call(libc::SYS_rt_sigaction, [signal as usize, 0, &raw mut action as usize, 8]) };
    (action[0], action[1] as c_int)
}

pub const fn bit(signal: c_int) -> u64 {
    1 << ((signal - 1) & 63)
}
