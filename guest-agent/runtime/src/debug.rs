//! Running under a debugger: counting ticks, and pausing where the monitor asks.

use core::arch::asm;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use irs_abi::debug::{Control, Debugged, PAUSED_AT_EVENT, PAUSED_AT_TICK, PAUSED_AT_WATCH};

use crate::role::Role;
use crate::shadow::Access;
use crate::thread::Context;
use crate::{link, report, run, scheduler, sys};

/// The engine's count of changes when all threads were last described.
static DESCRIBED: AtomicU64 = AtomicU64::new(0);

fn control() -> &'static Control {
    &link::common().0.debug
}

fn part_of(thread: &Context) -> &'static Debugged {
    &link::slot(thread.number).debugged
}

/// Whether this is the process that the debugger follows. If so, tells it where we are.
pub fn attach() -> bool {
    unsafe extern "C" {
        static __ehdr_start: u8;
    }
    let is_debugged = control().process.load(Relaxed) == sys::process_id() as u32;
    if is_debugged {
        control().base.store((&raw const __ehdr_start).addr() as u64, Relaxed);
    }
    is_debugged
}

#[inline]
pub fn come_inside(me: &Context) {
    if run::get().debugged && control().runner.load(Relaxed) == me.kernel_id() as u32 {
        control().inside.store(1, Relaxed);
    }
}

/// The thread is about to leave the runtime, and to make `accesses`. It must hold no lock.
#[inline]
pub fn tick(me: &Context, accesses: &[Access]) {
    if run::get().debugged {
        count_tick(me, accesses);
    }
}

#[cold]
fn count_tick(me: &Context, accesses: &[Access]) {
    let (control, part, id) = (control(), part_of(me), me.kernel_id() as u32);
    describe_all(control.runner.swap(id, Relaxed) != id);
    let tick = control.tick.fetch_add(1, Relaxed) + 1;
    let previous = part.last_tick.swap(tick, Relaxed);
    if previous != 0 {
        part.entry.store(0, Relaxed);
    }
    // The first thread gets a new slot when the process comes to have events.
    let is_first = me.number == 1 && previous == 0;
    control.previous.store(if is_first { tick - 1 } else { previous }, Relaxed);
    part.kernel_id.store(id, Relaxed);
    control.inside.store(0, Relaxed);

    let mut reasons = if (1..=tick).contains(&control.goal_tick.load(Relaxed)) { PAUSED_AT_TICK } else { 0 };
    let role = me.role.load(Relaxed);
    if role != 0
        && role == control.goal_role.load(Relaxed)
        && Role::of(role).next_stamp().count > control.goal_count.load(Relaxed)
    {
        reasons |= PAUSED_AT_EVENT;
    }
    for (index, watch) in control.watches.iter().enumerate() {
        let touches = |access: &Access| {
            (access.write || watch.reads.load(Relaxed) != 0)
                && (access.address as u64) < watch.end.load(Relaxed)
                && watch.start.load(Relaxed) < access.address.saturating_add(access.size) as u64
        };
        if accesses.iter().any(touches) {
            reasons |= PAUSED_AT_WATCH << index;
        }
    }
    if reasons != 0 {
        control.paused.store(reasons, Release);
        // SAFETY: the agent takes the trap, and no signal comes of it.
        unsafe { asm!("int3", options(nostack)) };
    }
}

/// A sleeper describes itself when it happens to wake, which would not be the same in every run.
fn describe_all(is_new_runner: bool) {
    let scheduler = scheduler::lock();
    let changes = scheduler.engine.changes();
    if DESCRIBED.swap(changes, Relaxed) != changes || is_new_runner {
        scheduler.engine.live().for_each(|thread| report::describe(&scheduler, thread));
    }
}

/// Waits until a new thread stands still, so that every run shows it alike.
pub fn await_birth(child: &Context, entry: usize) {
    if run::get().debugged {
        part_of(child).entry.store(entry as u64, Relaxed);
        while part_of(child).stand.load(Acquire) == 0 {
            sys::sleep(sys::MILLISECOND / 10);
        }
    }
}

/// Lets the debugger show a waiting thread at the program's call, whatever the wait is doing.
#[derive(Default)]
pub struct Stand {
    registers: irs_abi::debug::Stand,
    shown_in: Option<&'static Debugged>,
}

impl Stand {
    /// The caller's frame must last, and `self` stay in place, until `self` is dropped.
    #[inline(always)]
    pub fn show(&mut self, me: &Context) {
        if !run::get().debugged {
            return;
        }
        // SAFETY: writes the eight words, and no more.
        unsafe {
            asm!(
                "lea rax, [rip]",
                "mov [rdi], rax",
                "mov [rdi + 8], rsp",
                "mov [rdi + 16], rbp",
                "mov [rdi + 24], rbx",
                "mov [rdi + 32], r12",
                "mov [rdi + 40], r13",
                "mov [rdi + 48], r14",
                "mov [rdi + 56], r15",
                in("rdi") self.registers.as_mut_ptr(),
                out("rax") _,
                options(nostack, preserves_flags),
            );
        }
        let part = *self.shown_in.insert(part_of(me));
        part.kernel_id.store(me.kernel_id() as u32, Relaxed);
        part.stand.store(self.registers.as_ptr().expose_provenance() as u64, Release);
    }
}

impl Drop for Stand {
    #[inline]
    fn drop(&mut self) {
        self.shown_in.inspect(|part| part.stand.store(0, Release));
    }
}
