//! The IRS interface, for programs that mark their accesses by hand. `c/marked.c` leads here.

use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::{CStr, c_char, c_int};
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::schedule::{Build, Call, SLOTS, Slot, TEXT_BYTES};
use irs_sched::Thread;
use irs_sched::plan::{self, Plan};
use irs_sched::policy::Choice;
use irs_trace::MAX_THREADS;

use super::marked_in_lockstep as lockstep;
use crate::calls::{lifetime, threads};
use crate::core::guard::{self, RuntimeGuard};
use crate::core::logical::{self, LogicalThread};
use crate::core::run::{self, RUN};
use crate::core::thread::{self, ThreadState};
use crate::core::{process, report, scheduler};
use crate::link::{self, settings};
use crate::modes::gates::{self, thesis};
use crate::os::lock::Mutex;

/// The bytes of the plan from `initialize_trace`.
static EMBEDDED_PLAN: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Programs that have been built keep this layout in them, so it never changes.
#[repr(C)]
pub struct Interface {
    initialize_trace: unsafe extern "C" fn(*const c_char),
    thread_reg: extern "C" fn(c_int),
    before: unsafe extern "C" fn(c_int),
    after: unsafe extern "C" fn(c_int),
    reset_clock: extern "C" fn(),
    /// `irs.h` counts events in the first `clock_count` of these by itself, until they reach their stop.
    clocks: *const Slot,
    clock_count: usize,
}

// As `irs.h` has it. A runtime with other slots would have to give a `clock_count` of 0.
const _: () =
    assert!(size_of::<Slot>() == 256 && offset_of!(Slot, count) == 0 && offset_of!(Slot, stop) == 8);

#[unsafe(no_mangle)]
pub extern "C" fn irs_marked_v1() -> Interface {
    if !settings::get().monitored && lockstep::start() {
        return Interface {
            initialize_trace: lockstep::initialize_trace,
            thread_reg: lockstep::thread_reg,
            before: lockstep::before,
            after: lockstep::after,
            reset_clock: lockstep::reset_clock,
            clocks: core::ptr::null(),
            clock_count: 0,
        };
    }
    process::start_alone();
    lifetime::engage(Build::Marked);
    if run::get().build != Some(Build::Marked) {
        report::fail(format_args!(
            "code built with --manual was loaded into a program that already has other events"
        ));
    }
    let usual = Interface {
        initialize_trace,
        thread_reg,
        before: irs_before,
        after: irs_after,
        reset_clock,
        clocks: link::page().slots.as_ptr(),
        clock_count: SLOTS,
    };
    match gates::current().design() {
        None => usual,
        Some(_) => Interface { before: irs_thesis_before, after: irs_thesis_after, clock_count: 0, ..usual },
    }
}

export! {
    fn irs_before(id: c_int) {
        before(id)
    }

    fn irs_after(id: c_int) {
        after(id)
    }

    fn irs_thesis_before(id: c_int) {
        // The child of a fork has the default gate.
        if let Some(design) = gates::current().design() {
            let (me, logical) = bind_to(id);
            thesis::before(design, me, logical);
        }
        before(id)
    }

    fn irs_thesis_after(id: c_int) {
        after(id);
        if let Some(design) = gates::current().design() {
            let (me, logical) = bind_to(id);
            thesis::after(design, me, logical);
        }
    }
}

#[inline(always)]
fn before(id: c_int) {
    if !LogicalThread::numbered(id as Thread).is_some_and(LogicalThread::try_start) {
        before_slowly(id);
    }
}

#[inline(always)]
fn after(id: c_int) {
    if !LogicalThread::numbered(id as Thread).is_some_and(LogicalThread::try_complete) {
        after_slowly(id);
    }
}

#[inline(never)]
extern "C" fn before_slowly(id: c_int) {
    let (me, logical) = bind_to(id);
    RuntimeGuard::enter_as(me, logical).begin_marked_event();
}

#[inline(never)]
extern "C" fn after_slowly(id: c_int) {
    let (me, logical) = bind_to(id);
    RuntimeGuard::enter_as(me, logical).end_marked_event(logical);
}

extern "C" fn thread_reg(id: c_int) {
    // Even if this thread was bound to it last, it may have been freed since.
    let (me, logical) = identify(id);
    process::bind(&mut scheduler::lock(), logical.number, me);
    // The first event then need not enter the runtime to find that out.
    if logical.count() == 0 {
        logical.run_until(guard::next_entry(me));
    }
}

#[inline]
fn bind_to(id: c_int) -> (&'static ThreadState, LogicalThread) {
    let (me, logical) = identify(id);
    if me.logical.load(Relaxed) != logical.number || !logical.is_started() {
        process::bind(&mut scheduler::lock(), logical.number, me);
    }
    (me, logical)
}

#[inline]
fn identify(id: c_int) -> (&'static ThreadState, LogicalThread) {
    let number = id as Thread;
    if !(1..=MAX_THREADS).contains(&number) {
        report::fail(format_args!(
            "the program names thread {id}, but threads count from 1 to {MAX_THREADS}"
        ));
    }
    (thread::current().unwrap_or_else(threads::adopt_current), LogicalThread::of(number))
}

unsafe extern "C" fn initialize_trace(text: *const c_char) {
    let run = run::get();
    if !run.plan_is_given {
        let text = if text.is_null() { b"{}" } else { CStr::from_ptr(text).to_bytes() };
        if settings::get().owner {
            send_to_monitor(text);
        }
        let trace = irs_trace::parse_vc(&String::from_utf8_lossy(text))
            .unwrap_or_else(|error| report::fail(format_args!("initialize_trace: {error}")));
        link::use_slots_up_to(trace.threads());
        let mut bytes = EMBEDDED_PLAN.lock();
        *bytes = plan::compile(&trace);
        // The bytes stay until the next call, which replaces the plan too.
        let plan = Plan::new(core::slice::from_raw_parts(bytes.as_ptr(), bytes.len()));
        RUN.update(|run| run.plan = plan);
        if settings::get().asked_policy.is_none() && run.policy != Choice::Free {
            lifetime::switch_policy(Choice::Free);
        }
    }
    reset_clock();
}

/// The monitor reads it too, to explain what goes wrong and to serve the gates that ask it.
fn send_to_monitor(text: &[u8]) {
    let me = thread::current().unwrap_or_else(threads::adopt_current);
    let mut pieces = text.chunks(TEXT_BYTES);
    loop {
        link::page().text.set(pieces.next().unwrap_or_default());
        link::call(me.number, Call::TraceText, [(pieces.len() == 0).into(), 0]);
        if pieces.len() == 0 {
            return;
        }
    }
}

extern "C" fn reset_clock() {
    scheduler::lock().engine.unbind_ended();
    if logical::restart_all() && gates::current().involves_monitor() {
        link::call(thread::current().unwrap_or_else(threads::adopt_current).number, Call::Reset, [0; 2]);
    }
}
