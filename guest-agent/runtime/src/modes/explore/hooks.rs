//! The hooks of an execution: it offers the choice of who goes next before each event, and logs the event.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ffi::c_int;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::heap::Fault;
use irs_abi::oversight::Cause;
use irs_sched::engine::{Engine, Object, Wait};
use irs_sched::policy::{Policy, Request};
use irs_sched::search::{Place, Question, Status, Step, Touch, Use};
use irs_sched::{Kind, Stamp, Thread};

use super::{Guided, fibers, with};
use crate::core::delivery::Due;
use crate::core::executor::{Executor, KernelThreads, Launch};
use crate::core::guard::{Counted, Deadline, OpContext, RuntimeGuard};
use crate::core::mode::{Mode, Needs};
use crate::core::scheduler::Handle;
use crate::core::shadow::Access;
use crate::core::thread::ThreadState;
use crate::core::{doubt, virtual_time};
use crate::heap;
use crate::heap::ARENAS;
use crate::os::dispatch;

/// An execution is short, and it is cheaper to give back all its memory at once.
const STACKS_KEPT: Thread = 32;

pub struct Explore;

impl Mode for Explore {
    fn needs(&self) -> Needs {
        Needs::EVENT_HOOKS | Needs::EVERY_EVENT | Needs::CHOICES | Needs::RERUNS | Needs::CALLERS
    }

    fn executor(&self) -> Option<&'static dyn Executor> {
        Some(&Self)
    }

    fn policy(&self, _: Box<dyn Policy>) -> Box<dyn Policy> {
        Box::new(Guided)
    }

    fn plan(&self) -> Option<&'static [u8]> {
        Some(with(|execution| execution.plan))
    }

    fn delivering(&self, _: &mut RuntimeGuard, _: Due) {
        doubt::raise(Cause::UnsearchedSignal);
    }

    fn failing(&self, fault: Fault) {
        with(|execution| execution.log.fault.store(fault as u32, Relaxed));
    }

    fn stuck(&self, engine: Option<&Engine>) {
        super::stuck(engine);
    }

    fn before_event(&self, runtime: &mut RuntimeGuard, memory: &[Access]) {
        offer_choice(runtime, memory);
    }

    fn times_out(&self, runtime: &mut RuntimeGuard, kind: Kind, deadline: Deadline) -> bool {
        let (me, now) = (runtime.me.number, runtime.scheduler().engine.now());
        with(|it| it.time.ends_early(me, kind, it.guide.position(), now, deadline.at) || it.guide.times_out())
    }

    fn trying(&self, op: &mut OpContext, kind: Kind, memory: &[Access]) {
        with(|execution| {
            execution.tried_at = op.engine().now();
            (op.stamp, execution.found) = (execution.guide.next_stamp(op.me), atomic_value(kind, memory));
        });
    }

    fn blocked(&self, runtime: &mut RuntimeGuard, kind: Kind, wait: Wait) {
        log_blocked(runtime, kind, wait);
    }

    fn counted(&self, runtime: &mut RuntimeGuard, event: &Counted) {
        log_done(runtime, event);
    }

    fn allocated(&self, me: &ThreadState, address: usize) {
        with(|execution| {
            let holds = |wanted| {
                // SAFETY: the heap has just given it out.
                unsafe { heap::extent(address) }.is_some_and(|block| block.contains(&(wanted as usize)))
            };
            if execution.block.is_some_and(holds) {
                let mut step =
                    Step { status: Status::Untried, ..Step::new(me.number, Kind::Other, Vec::new()) };
                step.add_stack(dispatch::untrapped(super::stack));
                execution.log.append(step.words());
            }
        });
    }

    fn accessing(&self, runtime: &mut RuntimeGuard, accesses: &[Access]) {
        if accesses.is_empty() {
            let anything = Touch::new(Place::object(Object::UnseenMemory), Use::Write);
            super::log(step(runtime, Kind::Marked, [anything].into()), 0);
        } else {
            log_access(runtime, accesses);
        }
    }
}

impl Executor for Explore {
    fn prepare(&self) {
        super::take_course();
    }

    unsafe fn create(
        &self,
        handle: *mut libc::pthread_t,
        attributes: libc::pthread_attr_t,
        launch: Launch,
    ) -> Result<Option<Range<usize>>, c_int> {
        if fibers::are_in_use() {
            fibers::threads::expect(launch.thread.number);
        }
        // SAFETY: passed on to the caller.
        unsafe { KernelThreads.create(handle, attributes, launch) }
    }

    fn spin(&self, me: &ThreadState) -> bool {
        fibers::are_in_use().then(fibers::threads::wait).is_some() || KernelThreads.spin(me)
    }

    fn unpark(&self, thread: &ThreadState) {
        if fibers::are_in_use() { fibers::threads::wake(thread.number) } else { KernelThreads.unpark(thread) }
    }

    unsafe fn release(&self, gone: Handle) {
        if gone.thread > STACKS_KEPT {
            // SAFETY: passed on to the caller.
            unsafe { KernelThreads.release(gone) };
        }
    }
}

/// Returns when the search has chosen this thread to make the next event.
fn offer_choice(runtime: &mut RuntimeGuard, memory: &[Access]) {
    let (me, site) = (runtime.me.number, runtime.site() as u64);
    let engine = &mut runtime.scheduler().engine;
    let left = engine.time_to_next_timeout();
    let (all_are_idle, times_out) = super::with_guide(|guide| {
        guide.arrive(me, site);
        memory.first().inspect(|access| guide.announce(me, access.address as u64));
        (guide.all_are_idle(), left.is_some_and(|left| guide.lets_time_pass(left)))
    });
    if (all_are_idle || times_out) && engine.is_alarm_next() {
        engine.ring_alarm();
    } else if let Some(sleeper) = engine.next_timeout().filter(|_| times_out) {
        engine.expire(sleeper);
    }
    runtime.request(Request::Budget);
}

fn step(runtime: &RuntimeGuard, kind: Kind, touches: Vec<Touch>) -> Step {
    let event = runtime.logical().map(|logical| Stamp { thread: logical.number, count: logical.count() + 1 });
    Step { event, site: runtime.site() as u64, ..Step::new(runtime.me.number, kind, touches) }
}

fn log_access(runtime: &mut RuntimeGuard, accesses: &[Access]) {
    let kind = if accesses.first().is_some_and(|access| access.write) { Kind::Write } else { Kind::Read };
    super::log(step(runtime, kind, accesses.iter().map(super::touch_of).collect()), 0);
}

fn log_blocked(runtime: &mut RuntimeGuard, kind: Kind, wait: Wait) {
    let me = runtime.me.number;
    let cause = runtime.scheduler().engine.signalled_by(me).filter(|_| kind == Kind::Resume);
    super::log(Step { status: Status::Blocked, cause, ..step(runtime, kind, super::awaited(wait)) }, 0);
}

fn log_done(runtime: &mut RuntimeGuard, done: &Counted) {
    let timed_out = done.limits.deadline.filter(|_| done.objects.contains(&Some(Object::Clock)));
    let (found, is_short_sleep) = with(|it| {
        let (me, step) = (runtime.me.number, it.guide.position());
        if virtual_time::HAS_READ_DATE.load(Relaxed) {
            it.time.note(Question::ClockPhase, 0, 0);
        }
        if let Some(deadline) = timed_out.filter(|at| at.at > it.tried_at && it.guide.others_can_go(me)) {
            it.time.note(Question::Stall, step, deadline.at - it.tried_at);
        }
        (it.found, done.limits.deadline.is_some_and(|deadline| it.time.end_wait(me, deadline.at)))
    });
    let (me, kind) = (runtime.me.number, done.kind);
    let mut touches = Vec::with_capacity(4);
    touches.extend(done.memory.iter().map(super::touch_of));
    // A failed compare-and-swap, or any other that changed nothing, is as good as a read.
    if kind == Kind::AtomicWrite && atomic_value(kind, done.memory) == found {
        touches.iter_mut().for_each(|touch| touch.how = Use::Read);
    }
    touches.iter_mut().zip(done.facts.atomic).for_each(|(touch, atomic)| touch.level = atomic.code());
    let engine = &runtime.scheduler().engine;
    let waits = done.limits.cancellable;
    touches.extend(
        done.objects.iter().flatten().map(|&it| super::use_of(engine, me, kind, waits, it, done.facts)),
    );
    // A lock in a block conflicts with the `free` of that, as its other bytes do.
    if matches!(kind, Kind::Lock | Kind::TryLock | Kind::Unlock | Kind::SemWait | Kind::Enqueue)
        && done.memory.is_empty()
    {
        touches.extend(done.objects.iter().filter_map(|&object| match object? {
            Object::At(address) if ARENAS.contains(&address) => {
                Some(Touch::new(Place::memory(address as u64, 1), Use::Read))
            }
            _ => None,
        }));
    }
    let status = if timed_out.is_some() && !is_short_sleep { Status::TimedOut } else { Status::Done };
    // It has been counted already.
    let event = runtime.logical().map(|logical| Stamp { thread: logical.number, count: logical.count() });
    let step = Step { status, event, cause: done.follows, ..step(runtime, kind, touches) };
    super::log(step, found as u64 ^ (found >> 64) as u64);
}

/// What an atomic operation's memory holds now, or 0 for any other event.
fn atomic_value(kind: Kind, memory: &[Access]) -> u128 {
    let Some(access) = memory.first().filter(|_| matches!(kind, Kind::AtomicRead | Kind::AtomicWrite)) else {
        return 0;
    };
    // SAFETY: the operation has probed this memory, and no other thread runs.
    (0..access.size)
        .fold(0, |value, at| value << 8 | u128::from(unsafe { *((access.address + at) as *const u8) }))
}
