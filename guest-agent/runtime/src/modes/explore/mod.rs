//! An execution of a search: it follows its order, and logs each event for the [`server`] to report.

mod board;
mod carriers;
mod exchange;
mod fibers;
mod files;
mod hooks;
mod layer;
mod log;
mod request;
pub mod server;
mod time;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use irs_abi::schedule::Ending;
use irs_sched::engine::{Engine, Object, State, Wait, WaitKind};
use irs_sched::policy::{Admission, Decision, Policy, Request, TurnOutcome};
use irs_sched::search::{Guide, Observation, Place, Status, Step, Strategy, Touch, Use};
use irs_sched::{Kind, Stamp, Thread};

use self::fibers::Commission;
use self::log::Log;
use self::request::{Course, Prelude};
use crate::core::guard::Facts;
use crate::core::process;
use crate::core::shadow::Access;
use crate::link::settings::SETTINGS;
use crate::os::caller::Caller;
use crate::os::lock::Mutex;
use crate::os::{fatal, sys, tls};

pub use hooks::Explore;

/// So many steps in which all threads only spin are a livelock. The log keeps the first few.
const LIVELOCK_STEPS: usize = 100_000;
const EXPECTED_LIVELOCK_STEPS: usize = 1_000;
const LIVELOCK_STEPS_KEPT: usize = 8;
/// Steps before the first thread is created have but one order, so only this many are logged.
const PRELUDE_KEPT: usize = 100;

const DEEPEST_STACK: usize = 64;

/// Taken after the scheduler's lock.
pub static EXECUTION: Mutex<Option<Execution>> = Mutex::new(None);

pub struct Execution {
    guide: Guide,
    plan: &'static [u8],
    expects_livelock: bool,
    /// The events whose stacks are wanted.
    stacks: BTreeSet<Stamp>,
    /// The address whose allocations are.
    block: Option<u64>,
    log: &'static Log,
    /// The length of the log soon after all threads last fell to spinning.
    log_at_idle: usize,
    /// Each lock's [`Touch::level`].
    levels: BTreeMap<Object, i16>,
    /// Where each thread last made a plain write.
    last_writes: BTreeMap<Thread, Place>,
    /// What the operation that is being tried has found in memory, if it is an atomic one.
    found: u128,
    /// The virtual time at which that try began.
    tried_at: u64,
    time: time::Time,
    /// What takes effect when the first thread is created.
    pending: Option<(Course, Option<Commission>)>,
}

impl Execution {
    fn new(prelude: Prelude, mut course: Course, commission: Option<Commission>, log: &'static Log) -> Self {
        time::set_phase(prelude.phase, log);
        Self {
            guide: Guide::new(Vec::new(), Strategy::Steady, 0),
            plan: prelude.plan.leak(),
            expects_livelock: prelude.expects_livelock,
            stacks: core::mem::take(&mut course.steering.stacks),
            block: course.steering.block,
            log,
            log_at_idle: 0,
            levels: [].into(),
            last_writes: [].into(),
            found: 0,
            tried_at: 0,
            time: time::Time::new(log),
            pending: Some((course, commission)),
        }
    }

    fn follow(&mut self, Course { guide, steering }: Course) {
        self.guide.follow(guide);
        self.time.choices = steering.choices;
        // SAFETY: the first thread has yet to be created.
        unsafe { SETTINGS.update(|settings| settings.staleness = steering.staleness) };
    }
}

/// Comes before a thread is created. Until the first there is nothing to choose, so executions can share all of that.
fn take_course() {
    let Some((course, commission)) = with(|execution| execution.pending.take()) else { return };
    if !commission.is_some_and(fibers::carry) {
        with(|execution| execution.follow(course));
    }
}

pub fn with<R>(act: impl FnOnce(&mut Execution) -> R) -> R {
    act(EXECUTION.lock().as_mut().expect("only a searched process asks"))
}

fn with_guide<R>(act: impl FnOnce(&mut Guide) -> R) -> R {
    with(|execution| act(&mut execution.guide))
}

pub struct Guided;

impl Policy for Guided {
    fn admit(&mut self, thread: Thread, why: Admission) {
        with_guide(|guide| guide.admit(thread, why));
    }

    fn request(&mut self, thread: Thread, request: Request, work: u64) {
        with_guide(|guide| guide.request(thread, request, work));
    }

    fn finish(&mut self, thread: Thread, outcome: TurnOutcome, work: u64) {
        with_guide(|guide| guide.finish(thread, outcome, work));
    }

    fn remove(&mut self, thread: Thread) {
        with_guide(|guide| guide.remove(thread));
    }

    fn decide(&mut self) -> Option<Decision> {
        with_guide(Guide::decide)
    }
}

fn touch_of(access: &Access) -> Touch {
    let place = Place::memory(access.address as u64, access.size as u64);
    Touch::new(place, if access.write { Use::Write } else { Use::Read })
}

/// How a step of `thread` that has just been done used `object`.
fn use_of(engine: &Engine, thread: Thread, kind: Kind, waits: bool, object: Object, facts: Facts) -> Touch {
    let taken = facts.took.filter(|took| took.0 == object).map(|took| took.1);
    let how = match (object, kind, taken) {
        (Object::Heap, ..) => Use::Recycle,
        (Object::Thread(_), Kind::Exit | Kind::Cancel, _) => Use::Write,
        (Object::Thread(other), Kind::Join, _) if waits && other != thread => Use::Await,
        (Object::Thread(_), ..) => Use::Read,
        (Object::At(_), Kind::SemWait, _) => Use::Take,
        (_, Kind::Lock, Some(true)) => Use::Share,
        (Object::At(_), Kind::Lock, _) | (_, Kind::Resume, Some(_)) => Use::Lock,
        _ => Use::Write,
    };
    let level = match (object, facts.semaphore_value) {
        (Object::At(_), Some(value)) => value.min(i16::MAX.into()) as i16,
        (Object::At(_), None) => with(|execution| {
            let level = execution.levels.entry(object).or_default();
            let holders = engine.holders(object).len() as i16;
            let is_shared = taken.unwrap_or(*level > 0);
            core::mem::replace(level, if is_shared { holders } else { -holders.min(1) })
        }),
        _ => 0,
    };
    Touch { place: Place::object(object), how, level }
}

fn awaited(wait: Wait) -> Vec<Touch> {
    let Wait::Retry(kind, object) = wait else { return Vec::new() };
    let how = match kind {
        WaitKind::Semaphore => Use::Take,
        WaitKind::Join => Use::Await,
        _ => Use::Lock,
    };
    [Touch::new(Place::object(object), how)].into()
}

/// Logs a step. `value` is what an atomic operation saw.
fn log(mut step: Step, value: u64) {
    let is_livelock = with(|execution| {
        let Execution { guide, log, log_at_idle, last_writes, expects_livelock, stacks, .. } = execution;
        match (step.kind, step.touches.first()) {
            (Kind::Write, Some(write)) => _ = last_writes.insert(step.thread, write.place),
            // A read finishes the write before it only in a structure copy, where the two are of one size.
            (Kind::Read, _) => step
                .touches
                .retain(|it| !it.how.changes() || last_writes.get(&step.thread) == Some(&it.place)),
            _ => {}
        }
        let is_prelude =
            !process::has_had_threads() && step.kind != Kind::End && guide.position() >= PRELUDE_KEPT;
        if step.is_done() {
            observe(guide, &mut step, value);
        }
        if !is_prelude {
            if step.is_done() {
                guide.advance(&step);
            }
            if step.event.is_some_and(|event| stacks.contains(&event)) {
                let site = step.site;
                step.add_stack(stack().skip_while(|&frame| frame != site));
            }
            log.append(step.words());
        }
        if step.kind == Kind::End {
            for (thread, site, spins) in guide.ready().filter(|ready| ready.0 != step.thread) {
                let untried = Step::new(thread, Kind::Other, Vec::new());
                log.append(Step { status: Status::Untried, site, spins, ..untried }.words());
            }
        }
        if guide.idle_steps() == LIVELOCK_STEPS_KEPT {
            *log_at_idle = log.length();
        }
        let limit = if *expects_livelock { EXPECTED_LIVELOCK_STEPS } else { LIVELOCK_STEPS };
        (guide.idle_steps() == limit).then(|| log.truncate(*log_at_idle)).is_some()
    });
    if is_livelock {
        end(Ending::Livelock);
    }
}

/// Shows the guide a step of the current thread, with the state in which that came to it.
fn observe(guide: &mut Guide, step: &mut Step, value: u64) {
    let mut seen = Observation::of(value);
    let Some(caller) = Caller::current(step.thread == 1) else { return guide.observe(step, &seen) };
    let (hash_stack, stack) = (|| caller.hash_stack(), &caller.stack);
    let is_on_stack = |touch: &Touch| touch.place.address().is_some_and(|it| stack.contains(&(it as usize)));
    seen.is_stack_store = step.kind == Kind::Write && step.touches.first().is_some_and(is_on_stack);
    (seen.registers, seen.stack) = (caller.hash_registers(), &hash_stack);
    guide.observe(step, &seen);
}

/// The first call loads the unwinder, and must hold no lock of ours.
fn stack() -> impl Iterator<Item = u64> {
    let mut frames = [0_u64; DEEPEST_STACK];
    // SAFETY: the length is the buffer's, and an address has the size of a pointer.
    let depth =
        tls::unscheduled(|| unsafe { libc::backtrace(frames.as_mut_ptr().cast(), DEEPEST_STACK as _) });
    frames.into_iter().take(depth as usize)
}

/// Ends an execution in which no thread can go on.
fn stuck(engine: Option<&Engine>) -> ! {
    let at_gate =
        |it: &Engine| it.live().any(|thread| matches!(it.state(thread), State::Blocked(Wait::Gate(_))));
    end(if engine.is_some_and(at_gate) { Ending::CannotFollow } else { Ending::Deadlock })
}

fn end(ending: Ending) -> ! {
    with(|execution| execution.log.set_ending(ending));
    fatal::flush_what_is_free();
    sys::exit_process(1)
}
