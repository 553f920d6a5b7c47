//! Calls that make descriptors for talking. The kernel gives out the lowest free number, so only as events
//! do they give the same numbers in every run.
//!
//! Opening a file is no event, since which files a library looks at differs between back ends.

use core::ffi::{c_int, c_uint};

use super::descriptors::{changing_readiness, class_if_ordering};

export! {
    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int {
        changing_readiness(|| real!(socket(domain, kind, protocol)))
    }

    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, ends: *mut c_int) -> c_int {
        changing_readiness(|| real!(socketpair(domain, kind, protocol, ends)))
    }

    fn pipe(ends: *mut c_int) -> c_int { changing_readiness(|| real!(pipe(ends))) }
    fn pipe2(ends: *mut c_int, flags: c_int) -> c_int { changing_readiness(|| real!(pipe2(ends, flags))) }
    fn eventfd(value: c_uint, flags: c_int) -> c_int { changing_readiness(|| real!(eventfd(value, flags))) }
    fn epoll_create(size: c_int) -> c_int { changing_readiness(|| real!(epoll_create(size))) }
    fn epoll_create1(flags: c_int) -> c_int { changing_readiness(|| real!(epoll_create1(flags))) }

    fn dup(fd: c_int) -> c_int {
        if class_if_ordering(fd).links_threads() { changing_readiness(|| real!(dup(fd))) } else { real!(dup(fd)) }
    }
}
