//! Between libc's way of failing and the kernel's.

use core::ffi::c_int;

pub fn errno() -> c_int {
    // SAFETY: libc gives this thread's `errno`.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(error: c_int) {
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = error };
}

/// Fails in the manner of a system call.
pub fn fail_with<R: From<i8>>(error: c_int) -> R {
    set_errno(error);
    R::from(-1)
}

/// libc's form of a result of the kernel's.
pub fn from_kernel(result: isize) -> isize {
    if (-4095..0).contains(&result) { fail_with(-result as c_int) } else { result }
}

/// The kernel's form of what a libc function has just returned.
pub fn as_kernel(result: impl TryInto<isize>) -> isize {
    match result.try_into() {
        Ok(result) if result != -1 => result,
        // SAFETY: libc gives this thread's `errno`.
        _ => -(unsafe { *libc::__errno_location() } as isize),
    }
}
