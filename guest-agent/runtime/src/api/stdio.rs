//! Output. Each call is an event, so what threads print comes in a repeatable order.
//!
//! The variadic forms are in `c/shims.c`, and lead to the `v` forms here.

use core::ffi::{CStr, c_char, c_int, c_void};

use irs_sched::Kind;
use irs_sched::engine::{Object, Wait, WaitKind};
use libc::FILE;

use super::{cancel, hints};
use crate::journal;
use crate::thread::Place;
use crate::visit::{Attempt, Limits, Visit};

type Arguments = *mut c_void;

unsafe extern "C" {
    static stdout: *mut FILE;
    static stderr: *mut FILE;
    fn fflush_unlocked(stream: *mut FILE) -> c_int;
}

/// Waits while another thread has the stream by `flockfile`.
fn await_stream(attempt: &mut Attempt, stream: *mut FILE) -> Result<(), Wait> {
    let (me, lock) = (attempt.me, Object::At(stream.addr()));
    attempt.touch(Object::Output);
    let is_free = attempt.engine().holders(lock).iter().all(|holder| holder.thread == me);
    is_free.then_some(()).ok_or(Wait::Retry(WaitKind::Mutex, lock))
}

/// `length` tells from the call's result how many bytes it wrote.
pub fn output<R: Copy>(
    fd: c_int,
    stream: Option<*mut FILE>,
    length: impl FnOnce(R) -> usize,
    call: impl FnOnce() -> R,
) -> R {
    let call = || {
        let result = call();
        journal::note_output(fd, || length(result));
        result
    };
    let Some(mut visit) = Visit::enter_if_ordering() else { return call() };
    let cancelled = visit.wait(Kind::Output, &Limits::CANCELLABLE, |attempt| {
        await_stream(attempt, stream.unwrap_or_default())?;
        Ok(attempt.is_cancelled())
    });
    if cancelled {
        drop(visit);
        cancel::act();
    }
    visit.call(if (1..=2).contains(&fd) { Place::Output } else { Place::Call }, call)
}

unsafe fn to_stream<R: Copy>(
    stream: *mut FILE,
    length: impl FnOnce(R) -> usize,
    call: impl FnOnce() -> R,
) -> R {
    let fd = [(stdout, 1), (stderr, 2)].into_iter().find(|standard| standard.0 == stream);
    output(fd.map_or(-1, |standard| standard.1), Some(stream), length, call)
}

/// For the calls that give a count of bytes, or a negative number.
pub fn as_counted(result: impl TryInto<usize>) -> usize {
    result.try_into().unwrap_or(0)
}

unsafe fn length_of(text: *const c_char) -> usize {
    CStr::from_ptr(text).count_bytes()
}

unsafe fn is_standard(stream: *mut FILE) -> bool {
    stream == stdout || stream == stderr
}

/// A file that is written a byte at a time is seldom shared, and a turn for each byte would be dear.
unsafe fn put_byte(stream: *mut FILE, call: impl FnOnce() -> c_int) -> c_int {
    if is_standard(stream) || crate::isolation::is_active() { to_stream(stream, |_| 1, call) } else { call() }
}

/// For a run that we are about to end: what it has printed may say why.
pub fn flush_what_is_free() {
    // SAFETY: the stream is libc's, and is flushed with its lock held.
    unsafe {
        if real!(ftrylockfile(stdout)) == 0 {
            fflush_unlocked(stdout);
        }
    }
}

export! {
    fn vfprintf(stream: *mut FILE, format: *const c_char, arguments: Arguments) -> c_int {
        to_stream(stream, as_counted, || real!(vfprintf(stream, format, arguments)))
    }

    fn __vfprintf_chk(stream: *mut FILE, flag: c_int, format: *const c_char, arguments: Arguments) -> c_int {
        to_stream(stream, as_counted, || real!(__vfprintf_chk(stream, flag, format, arguments)))
    }

    fn vprintf(format: *const c_char, arguments: Arguments) -> c_int {
        to_stream(stdout, as_counted, || real!(vprintf(format, arguments)))
    }

    fn vdprintf(fd: c_int, format: *const c_char, arguments: Arguments) -> c_int {
        output(fd, None, as_counted, || real!(vdprintf(fd, format, arguments)))
    }

    fn fwrite(data: *const c_void, size: usize, count: usize, stream: *mut FILE) -> usize {
        hints::note_transfer(size.saturating_mul(count));
        to_stream(stream, |items| items * size, || real!(fwrite(data, size, count, stream)))
    }

    fn puts(text: *const c_char) -> c_int { to_stream(stdout, |_| length_of(text) + 1, || real!(puts(text))) }
    fn fputs(text: *const c_char, stream: *mut FILE) -> c_int {
        to_stream(stream, |_| length_of(text), || real!(fputs(text, stream)))
    }

    fn perror(text: *const c_char) { to_stream(stderr, |()| 0, || real!(perror(text))) }
    fn fflush(stream: *mut FILE) -> c_int { to_stream(stream, |_| 0, || real!(fflush(stream))) }
    fn putchar(byte: c_int) -> c_int { to_stream(stdout, |_| 1, || real!(putchar(byte))) }
    fn putc(byte: c_int, stream: *mut FILE) -> c_int { put_byte(stream, || real!(putc(byte, stream))) }
    fn fputc(byte: c_int, stream: *mut FILE) -> c_int { put_byte(stream, || real!(fputc(byte, stream))) }

    fn flockfile(stream: *mut FILE) {
        if let Some(mut visit) = Visit::enter_if_ordering() {
            visit.wait(Kind::Lock, &Limits::NONE, |attempt| {
                await_stream(attempt, stream).map(|()| attempt.hold(Object::At(stream.addr()), true))
            });
        }
        real!(flockfile(stream));
    }

    fn ftrylockfile(stream: *mut FILE) -> c_int {
        let Some(mut visit) = Visit::enter_if_ordering() else { return real!(ftrylockfile(stream)) };
        visit.event(Kind::TryLock, |attempt| {
            let taken = await_stream(attempt, stream).is_ok() && real!(ftrylockfile(stream)) == 0;
            taken.then(|| attempt.hold(Object::At(stream.addr()), true)).map_or(libc::EBUSY, |()| 0)
        })
    }

    fn funlockfile(stream: *mut FILE) {
        real!(funlockfile(stream));
        if let Some(mut visit) = Visit::enter_if_ordering() {
            visit.event(Kind::Unlock, |attempt| {
                let (me, lock) = (attempt.me, Object::At(stream.addr()));
                attempt.touch(Object::Output);
                attempt.engine().let_go(lock, me);
                attempt.engine().wake_retriers(lock, usize::MAX);
            });
        }
    }
}
