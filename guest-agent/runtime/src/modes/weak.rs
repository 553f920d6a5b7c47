//! Weak memory: an atomic load may see an older store. It serves a search, and the replay of what that has found.

use irs_sched::memory::{Access, Model, Staleness};

use crate::core::guard::{AtomicOperation, Counted, OpContext, RuntimeGuard};
use crate::core::logical::LogicalThread;
use crate::core::mode::{Mode, Needs};
use crate::core::run;
use crate::core::thread::ThreadState;
use crate::link::settings;
use crate::os::lock::Mutex;

/// Taken after the scheduler's lock.
static MODEL: Mutex<Option<Model>> = Mutex::new(None);

pub struct WeakMemory;

impl Mode for WeakMemory {
    fn needs(&self) -> Needs {
        Needs::EVENT_HOOKS | Needs::ATOMICS
    }

    fn begin(&self) {
        let model = || Model::new(Staleness::new(run::get().plan, settings::get().staleness));
        *MODEL.lock() = run::get().is_instrumented().then(model);
    }

    /// A search gives the seed only with the first thread, before which no load has a choice.
    fn created(&self, child: &ThreadState, _: usize) {
        if let Some(model) = MODEL.lock().as_mut().filter(|_| child.number == 2) {
            model.set_staleness(Staleness::new(run::get().plan, settings::get().staleness));
        }
    }

    fn atomic(&self, op: &mut OpContext, made: &mut AtomicOperation) {
        if let Some(model) = MODEL.lock().as_mut() {
            // In an instrumented program each thread is the logical thread of its own number.
            let (thread, event) = (op.me, LogicalThread::of(op.me).next_stamp());
            let (address, size) = (made.access.address as u64, made.access.size);
            let value =
                model.access(&Access { thread, event, address, size, values: made.values }, &mut made.atomic);
            made.stale_value = (made.atomic.age > 0).then_some(value);
        }
    }

    fn compiler_fence(&self, me: &ThreadState) {
        MODEL.lock().iter_mut().for_each(|model| model.compiler_fence(me.number));
    }

    fn counted(&self, runtime: &mut RuntimeGuard, event: &Counted) {
        if let Some(model) = MODEL.lock().as_mut().filter(|_| event.facts.atomic.is_none()) {
            let (objects, cause) =
                (event.objects.iter().flatten().copied(), event.follows.map(|it| it.thread));
            model.synchronise(runtime.me.number, event.kind, objects, cause);
        }
    }
}
