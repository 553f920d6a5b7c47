//! An order of the monitor's, parted at the creation of the first thread.

use alloc::vec::Vec;

use irs_abi::search;
use irs_sched::plan::Plan;
use irs_sched::search::{Guide, Order, Steering};

use super::time;

pub struct Request {
    pub prelude: Prelude,
    pub course: Course,
}

/// All that an execution goes by until it creates a thread.
#[derive(Clone)]
pub struct Prelude {
    /// Bytes to put over the text of the program's arguments.
    pub arguments: Vec<u8>,
    pub plan: Vec<u8>,
    pub has_weak_memory: bool,
    pub expects_livelock: bool,
    /// Where in a second the clocks start, or `None` if that makes no difference.
    pub phase: Option<u64>,
}

/// What it goes by from then on.
pub struct Course {
    pub guide: Guide,
    pub steering: Steering,
}

impl Request {
    pub fn read(words: &[u64]) -> Option<Self> {
        let order = Order::read(words)?;
        let mut steering = Steering::read(words.get(order.word_count()..)?)?;
        let Order { prefix, strategy, extra_spins, expects_livelock, plan } = order;
        let prelude = Prelude {
            arguments: search::arguments_in(words).collect(),
            has_weak_memory: steering.weak_memory || Plan::new(&plan).stale_loads().next().is_some(),
            plan,
            expects_livelock,
            phase: Some(time::choose_phase(&steering.choices)),
        };
        let guide =
            Guide::new(prefix, strategy, extra_spins).with_focus(core::mem::take(&mut steering.focus));
        Some(Self { prelude, course: Course { guide, steering } })
    }
}

impl Prelude {
    /// Whether a process that began with this has done what it would have with `other`.
    pub fn serves(&self, other: &Self) -> bool {
        self.is_of_one_search(other)
            && (self.has_weak_memory, self.expects_livelock)
                == (other.has_weak_memory, other.expects_livelock)
            && (self.phase.is_none() || self.phase == other.phase)
    }

    pub fn is_of_one_search(&self, other: &Self) -> bool {
        self.arguments == other.arguments && self.plan == other.plan
    }
}

impl Course {
    pub fn wants_stacks(&self) -> bool {
        !self.steering.stacks.is_empty() || self.steering.block.is_some()
    }
}
