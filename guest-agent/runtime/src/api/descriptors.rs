//! Reading and writing.
//!
//! On a pipe, socket or eventfd, a call is an event that waits, like a lock, until it would not block. So
//! threads that talk that way are as repeatable as any. Other writes are events too, so that output has
//! one order. Other reads are no events: how input arrives in pieces is not ours to repeat.

use core::ffi::{c_int, c_short, c_void};
use core::mem::MaybeUninit;

use irs_sched::Kind;
use irs_sched::engine::{Object, Wait, WaitKind};
use irs_sched::policy::Deed;
use libc::{MSG_DONTWAIT, POLLIN, POLLOUT, iovec, msghdr, sockaddr, socklen_t};

use super::{errno, error_of, fail_with, hooks, polling, random, signals, stdio};
use crate::park::Woken;
use crate::thread::Place;
use crate::visit::{Cut, Limits, Probe, Visit};
use crate::{run, sys, tls};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Pipe,
    Socket,
    /// An eventfd, or another of the kernel's nameless files.
    Event,
    Random,
    /// A file, a device or a standard stream.
    Plain,
}

fn status(fd: c_int) -> Option<libc::stat> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel fills in `status`, which has its layout, unless it fails.
    unsafe {
        (sys::call(libc::SYS_fstat, [fd as usize, status.as_mut_ptr() as usize]) == 0)
            .then(|| status.assume_init())
    }
}

pub fn class_of(fd: c_int) -> Class {
    let Some(found) = (fd > 2 && run::get().monitored).then(|| status(fd)).flatten() else {
        return Class::Plain;
    };
    let is_standard = || {
        (0..=2)
            .filter_map(status)
            .any(|stream| (stream.st_dev, stream.st_ino) == (found.st_dev, found.st_ino))
    };
    match found.st_mode & libc::S_IFMT {
        libc::S_IFIFO if !is_standard() => Class::Pipe,
        libc::S_IFSOCK => Class::Socket,
        0 => Class::Event,
        libc::S_IFCHR if [8, 9].map(|minor| libc::makedev(1, minor)).contains(&found.st_rdev) => {
            Class::Random
        }
        _ => Class::Plain,
    }
}

impl Class {
    fn links_threads(self) -> bool {
        matches!(self, Self::Pipe | Self::Socket | Self::Event)
    }
}

fn is_ordering() -> bool {
    run::get().mode.is_some()
}

unsafe fn blocks(fd: c_int, flags: c_int) -> bool {
    flags & MSG_DONTWAIT == 0
        && sys::call(libc::SYS_fcntl, [fd as usize, libc::F_GETFL as usize]) as c_int & libc::O_NONBLOCK == 0
}

unsafe fn socket_timeout(fd: c_int, events: c_short) -> Option<u64> {
    let (mut time, mut size) =
        (libc::timeval { tv_sec: 0, tv_usec: 0 }, size_of::<libc::timeval>() as socklen_t);
    let option = if events == POLLIN { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO };
    libc::getsockopt(fd, libc::SOL_SOCKET, option, (&raw mut time).cast(), &raw mut size);
    Some(polling::duration_of_timeval(time)).filter(|&duration| duration > 0)
}

/// Makes the call as an event, once the descriptor is ready for it.
unsafe fn when_ready<R: From<i8>>(
    fd: c_int,
    class: Class,
    events: c_short,
    flags: c_int,
    call: impl FnOnce() -> R,
) -> R {
    let Some(mut visit) = Visit::enter() else { return call() };
    let blocks = blocks(fd, flags);
    let duration = (blocks && class == Class::Socket).then(|| socket_timeout(fd, events)).flatten();
    let is_ready = |limit| polling::probe(&mut [libc::pollfd { fd, events, revents: 0 }], limit);
    let limits = Limits {
        deadline: duration.map(|duration| visit.deadline_in(duration)),
        probe: Some(Probe { is_ready: &is_ready, can_wait: true, external: false }),
        interruptible: Some(signals::may_not_restart),
        cancellable: true,
    };
    let outcome = visit.wait(Kind::Io, &limits, |attempt| {
        attempt.touch(Object::Io);
        if attempt.is_cancelled() {
            Ok(Err(Cut::Cancelled))
        } else if is_ready(0) == Woken::Notified {
            attempt.engine().wake_retriers(Object::Io, usize::MAX);
            Ok(Ok(()))
        } else if blocks {
            attempt.wait(Wait::Retry(WaitKind::Io, Object::Io))
        } else {
            attempt.deed = Deed::Yielded;
            attempt.engine().wake_retriers(Object::Io, usize::MAX);
            Ok(Ok(()))
        }
    });
    match outcome {
        Ok(()) => visit.call(Place::Call, call),
        Err(Cut::TimedOut) => fail_with(libc::EAGAIN),
        Err(cut) => fail_with(error_of(visit, cut)),
    }
}

/// Makes a call that does not wait, but after which other threads' waits may be over.
pub fn changing_readiness<R>(call: impl FnOnce() -> R) -> R {
    let Some(mut visit) = is_ordering().then(Visit::enter).flatten() else { return call() };
    visit.event(Kind::Io, |attempt| {
        attempt.touch(Object::Io);
        attempt.engine().wake_retriers(Object::Io, usize::MAX);
    });
    visit.call(Place::Call, call)
}

fn class_if_ordering(fd: c_int) -> Class {
    if is_ordering() { class_of(fd) } else { Class::Plain }
}

unsafe fn receive<R: From<i8>>(fd: c_int, class: Class, flags: c_int, call: impl FnOnce() -> R) -> R {
    if class.links_threads() && is_ordering() {
        return when_ready(fd, class, POLLIN, flags, call);
    }
    tls::slot().inspect(|slot| hooks::complete(slot));
    call()
}

unsafe fn transmit(fd: c_int, flags: c_int, call: impl FnOnce() -> isize) -> isize {
    match class_if_ordering(fd) {
        class if class.links_threads() => when_ready(fd, class, POLLOUT, flags, call),
        _ => stdio::output(fd, None, call),
    }
}

/// A blocking write goes on until all is written. In pieces that cannot block, the reader gets its turns.
unsafe fn write_all(
    fd: c_int,
    data: *const c_void,
    size: usize,
    flags: c_int,
    call: impl FnOnce() -> isize,
) -> isize {
    let class = class_if_ordering(fd);
    if !matches!(class, Class::Pipe | Class::Socket) || size <= libc::PIPE_BUF || !blocks(fd, flags) {
        return transmit(fd, flags, call);
    }
    let mut written = 0;
    while written < size {
        let (rest, left) = (data.byte_add(written), size - written);
        let result = when_ready(fd, class, POLLOUT, flags, || match class {
            Class::Socket => real!(send(fd, rest, left, flags | MSG_DONTWAIT)),
            _ => real!(write(fd, rest, left.min(libc::PIPE_BUF))),
        });
        match result {
            0.. => written += result as usize,
            _ if errno() == libc::EAGAIN && socket_timeout(fd, POLLOUT).is_none() => {}
            _ if written == 0 => return result,
            _ => break,
        }
    }
    written as isize
}

unsafe fn read_into(fd: c_int, buffer: *mut c_void, size: usize) -> isize {
    match class_of(fd) {
        Class::Random if random::fill(buffer.cast(), size) => size as isize,
        class => receive(fd, class, 0, || real!(read(fd, buffer, size))),
    }
}

export! {
    fn read(fd: c_int, buffer: *mut c_void, size: usize) -> isize { read_into(fd, buffer, size) }

    fn __read_chk(fd: c_int, buffer: *mut c_void, size: usize, room: usize) -> isize {
        if size > room { real!(__read_chk(fd, buffer, size, room)) } else { read_into(fd, buffer, size) }
    }

    fn readv(fd: c_int, parts: *const iovec, count: c_int) -> isize {
        receive(fd, class_if_ordering(fd), 0, || real!(readv(fd, parts, count)))
    }

    fn recv(fd: c_int, buffer: *mut c_void, size: usize, flags: c_int) -> isize {
        let piece = |done: usize| {
            let once = flags & !libc::MSG_WAITALL;
            receive(fd, Class::Socket, flags, || real!(recv(fd, buffer.byte_add(done), size - done, once)))
        };
        let mut done = piece(0);
        while flags & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL && (1..size as isize).contains(&done) {
            let more @ 1.. = piece(done as usize) else { break };
            done += more;
        }
        done
    }

    fn recvfrom(fd: c_int, buffer: *mut c_void, size: usize, flags: c_int, from: *mut sockaddr, length: *mut socklen_t) -> isize {
        receive(fd, Class::Socket, flags, || real!(recvfrom(fd, buffer, size, flags, from, length)))
    }

    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize {
        receive(fd, Class::Socket, flags, || real!(recvmsg(fd, message, flags)))
    }

    fn accept(fd: c_int, from: *mut sockaddr, length: *mut socklen_t) -> c_int {
        receive(fd, Class::Socket, 0, || real!(accept(fd, from, length)))
    }

    fn accept4(fd: c_int, from: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int {
        receive(fd, Class::Socket, 0, || real!(accept4(fd, from, length, flags)))
    }

    fn eventfd_read(fd: c_int, value: *mut u64) -> c_int {
        receive(fd, Class::Event, 0, || real!(eventfd_read(fd, value)))
    }

    fn write(fd: c_int, data: *const c_void, size: usize) -> isize {
        write_all(fd, data, size, 0, || real!(write(fd, data, size)))
    }

    fn send(fd: c_int, data: *const c_void, size: usize, flags: c_int) -> isize {
        write_all(fd, data, size, flags, || real!(send(fd, data, size, flags)))
    }

    fn writev(fd: c_int, parts: *const iovec, count: c_int) -> isize {
        transmit(fd, 0, || real!(writev(fd, parts, count)))
    }

    fn sendto(fd: c_int, data: *const c_void, size: usize, flags: c_int, to: *const sockaddr, length: socklen_t) -> isize {
        let whole = || real!(sendto(fd, data, size, flags, to, length));
        if to.is_null() { write_all(fd, data, size, flags, whole) } else { transmit(fd, flags, whole) }
    }

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize {
        transmit(fd, flags, || real!(sendmsg(fd, message, flags)))
    }

    fn eventfd_write(fd: c_int, value: u64) -> c_int { changing_readiness(|| real!(eventfd_write(fd, value))) }
    fn shutdown(fd: c_int, how: c_int) -> c_int { changing_readiness(|| real!(shutdown(fd, how))) }

    fn connect(fd: c_int, to: *const sockaddr, length: socklen_t) -> c_int {
        changing_readiness(|| real!(connect(fd, to, length)))
    }

    fn close(fd: c_int) -> c_int {
        if class_if_ordering(fd).links_threads() { changing_readiness(|| real!(close(fd))) } else { real!(close(fd)) }
    }
}
