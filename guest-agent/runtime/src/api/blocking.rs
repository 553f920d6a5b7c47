//! Calls that wait for the outside world deep within libc, where we cannot try them first.
//!
//! A plain run leaves these to the watchdog. Replicas cannot, since both must leave the order at the same
//! point. So there a thread leaves it for each such call, whether or not the call turns out to wait.

use core::ffi::{c_char, c_int};

use libc::{FILE, pid_t};

use crate::isolation::in_turn;
use crate::journal;
use crate::visit::Visit;

unsafe extern "C" {
    static stdin: *mut FILE;
}

pub fn shepherded<R>(call: impl FnOnce() -> R) -> R {
    match journal::has_shepherd().then(Visit::enter).flatten() {
        Some(mut visit) => visit.outside(call),
        None => call(),
    }
}

pub unsafe fn from_stream<R>(stream: *mut FILE, call: impl FnOnce() -> R) -> R {
    let call = || in_turn(call);
    if stream == stdin { shepherded(call) } else { call() }
}

export! {
    fn waitpid(child: pid_t, status: *mut c_int, options: c_int) -> pid_t {
        shepherded(|| real!(waitpid(child, status, options)))
    }

    fn wait(status: *mut c_int) -> pid_t { shepherded(|| real!(wait(status))) }

    fn fgets(line: *mut c_char, size: c_int, stream: *mut FILE) -> *mut c_char {
        from_stream(stream, || real!(fgets(line, size, stream)))
    }

    fn __fgets_chk(line: *mut c_char, room: usize, size: c_int, stream: *mut FILE) -> *mut c_char {
        from_stream(stream, || real!(__fgets_chk(line, room, size, stream)))
    }

    fn getline(line: *mut *mut c_char, room: *mut usize, stream: *mut FILE) -> isize {
        from_stream(stream, || real!(getline(line, room, stream)))
    }

    /// What `getline` becomes in an optimised build.
    fn __getdelim(line: *mut *mut c_char, room: *mut usize, end: c_int, stream: *mut FILE) -> isize {
        from_stream(stream, || real!(__getdelim(line, room, end, stream)))
    }
}
