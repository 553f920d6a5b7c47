//! Reaching the C function that one of our exports hides.

use core::ffi::{CStr, c_void};
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use super::{fatal, tls};

/// Calls the function that our export of the same name hides. Outside the runtime, its system calls are trapped.
/// It takes its type from whatever function has that name where this is used.
macro_rules! passed {
    ($name:ident($($arg:expr),* $(,)?)) => {{
        #[unsafe(link_section = "irs_hidden")]
        static HIDDEN: $crate::os::interpose::Hidden = $crate::os::interpose::Hidden::new(concat!(stringify!($name), "\0"));
        let ours: unsafe extern "C" fn($(passed!(@infer $arg)),*) -> _ = $name;
        HIDDEN.typed_like(ours)($($arg),*)
    }};
    (@infer $arg:expr) => { _ };
}

/// As `passed!`, for a function whose system calls the caller answers for.
macro_rules! real {
    ($($call:tt)*) => { $crate::os::dispatch::untrapped(|| passed!($($call)*)) };
}

/// The function that our export hides, for one that the process may not have.
///
/// # Safety
/// `F` must be the type of a pointer to this function.
pub unsafe fn if_hidden<F>(hidden: &Hidden, ours: F) -> Option<F> {
    // SAFETY: passed on to the caller.
    (!hidden.address.load(Relaxed).is_null() || hidden.look_up()).then(|| unsafe { hidden.typed_like(ours) })
}

pub struct Hidden {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Hidden {
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("not a C name") };
        Self { name, address: AtomicPtr::new(ptr::null_mut()) }
    }

    /// # Safety
    /// `F` must be the type of a pointer to this function.
    #[inline]
    pub unsafe fn typed_like<F>(&self, _ours: F) -> F {
        if self.address.load(Relaxed).is_null() && !self.look_up() {
            fatal::fail_alone(format_args!("the C library has no {:?}", self.name));
        }
        // SAFETY: the caller vouches for the type.
        unsafe { core::mem::transmute_copy(&self.address.load(Relaxed)) }
    }

    #[cold]
    fn look_up(&self) -> bool {
        // SAFETY: the names are C strings. A failure leaves a message, which must not be on the program's heap.
        let address = tls::unscheduled(|| unsafe {
            // Before glibc 2.36, `dlsym` would give the condition variables of 2002.
            if self.name.to_bytes().starts_with(b"pthread_cond_") && self.name != c"pthread_cond_clockwait" {
                libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), c"GLIBC_2.3.2".as_ptr())
            } else {
                libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr())
            }
        });
        if address.is_null() {
            // SAFETY: it has no preconditions. The first call reads the message, and the second frees it.
            tls::unscheduled(|| unsafe { (libc::dlerror(), libc::dlerror()) });
        }
        self.address.store(address, Relaxed);
        !address.is_null()
    }
}

/// The address of a variable that only some versions of libc have.
pub fn variable<T>(name: &'static CStr) -> Option<*const T> {
    let hidden = Hidden { name, address: AtomicPtr::new(ptr::null_mut()) };
    hidden.look_up().then(|| hidden.address.load(Relaxed).cast_const().cast())
}

/// Looks up every hidden function. A later look-up would take the loader's lock, which a thread in
/// `dlopen` may hold while it waits for the turn.
pub fn look_up_all() {
    unsafe extern "C" {
        static __start_irs_hidden: [u8; 0];
        static __stop_irs_hidden: [u8; 0];
    }
    let (start, stop) = ((&raw const __start_irs_hidden).cast::<Hidden>(), &raw const __stop_irs_hidden);
    // SAFETY: the linker puts these symbols round the section, which holds nothing but `Hidden`s.
    let all =
        unsafe { core::slice::from_raw_parts(start, (stop.addr() - start.addr()) / size_of::<Hidden>()) };
    for hidden in all {
        hidden.look_up();
    }
}
