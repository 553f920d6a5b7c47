//! In a guest whose vCPUs run in lockstep, hooks and marks are points at which the monitor can set a thread aside.
//!
//! The rest of the runtime is not started there.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr};

use irs_abi::lockstep::{Call, FILE, Points};

use crate::os::sys::{self, File, PAGE};

static POINTS: AtomicPtr<Points> = AtomicPtr::new(core::ptr::null_mut());

/// `None` anywhere but in such a guest.
pub fn open() -> Option<&'static Points> {
    static HAS_TRIED: AtomicBool = AtomicBool::new(false);
    if !HAS_TRIED.swap(true, Relaxed) {
        let (file, page) = (File::open(FILE, libc::O_RDWR)?, sys::reserve(None, PAGE)?);
        // SAFETY: the page has just been reserved for this.
        unsafe { file.map_over(page..page + PAGE, 0) }.then(|| POINTS.store(page as *mut Points, Relaxed));
    }
    get()
}

#[inline(always)]
fn get() -> Option<&'static Points> {
    // SAFETY: it is null, or a page of atomics that is never unmapped.
    unsafe { POINTS.load(Relaxed).as_ref() }
}

#[inline(always)]
pub extern "C" fn pass() {
    let Some(points) = get() else { return };
    // No other thread runs meanwhile, so this needs no locked instruction.
    let left = points.budget.load(Relaxed).saturating_sub(1);
    points.budget.store(left, Relaxed);
    if left < 0 {
        call(Call::Point, 0);
    }
}

pub fn call(call: Call, argument: usize) {
    // SAFETY: the kernel has no such call, and the monitor writes nothing.
    unsafe { sys::call(call as libc::c_long, [argument]) };
}
