//! The IRS interface in a guest whose vCPUs run in lockstep, where the monitor keeps the clocks.

use core::ffi::{c_char, c_int};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::lockstep::Call;
use irs_trace::MAX_THREADS;

use crate::link::points;
use crate::os::fatal;

/// Without a trace a mark is only a point, and costs no hypercall.
static HAS_TRACE: AtomicBool = AtomicBool::new(false);

/// Returns whether this is such a guest.
pub fn start() -> bool {
    points::open().map(|points| HAS_TRACE.fetch_or(points.has_trace.load(Relaxed) != 0, Relaxed)).is_some()
}

pub unsafe extern "C" fn initialize_trace(text: *const c_char) {
    let text = if text.is_null() { c"{}".as_ptr() } else { text };
    // The monitor can read only pages that are mapped.
    (0..).find(|&index| text.add(index).read_volatile() == 0);
    HAS_TRACE.store(true, Relaxed);
    points::call(Call::InitializeTrace, text.addr());
}

pub extern "C" fn thread_reg(id: c_int) {
    if !(1..=MAX_THREADS).contains(&(id as u32)) {
        fatal::fail_alone(format_args!(
            "the program names thread {id}, but threads count from 1 to {MAX_THREADS}"
        ));
    }
}

pub extern "C" fn before(id: c_int) {
    mark(Call::BeforeEvent, id);
}

pub extern "C" fn after(id: c_int) {
    mark(Call::AfterEvent, id);
}

pub extern "C" fn reset_clock() {
    points::call(Call::ResetClocks, 0);
}

fn mark(call: Call, id: c_int) {
    thread_reg(id);
    if HAS_TRACE.load(Relaxed) { points::call(call, id as usize) } else { points::pass() }
}
