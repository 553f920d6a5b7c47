//! Each location's recent stores, and what each thread knows of them.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec;
use alloc::vec::Vec;

use super::clock::{count_in, merge};
use super::staleness::Missable;
use super::{Atomic, Clock, MemoryOrder, Operation, Staleness, ThreadClocks};
use crate::engine::Object;
use crate::{Kind, Stamp, Thread};

/// How many stores a location keeps.
pub const DEPTH: usize = 8;

/// An atomic operation that has just been carried out on the latest value.
#[derive(Clone, Copy)]
pub struct Access {
    pub thread: Thread,
    /// The trace's name for it.
    pub event: Stamp,
    pub address: u64,
    pub size: usize,
    /// What the memory held before it, and holds now.
    pub values: [u128; 2],
}

struct Store {
    value: u128,
    event: Stamp,
    time: u64,
    released: Clock,
    /// Its writer and its readers, each with its own count at its first use.
    witnesses: Vec<(Thread, u64)>,
    /// When a `seq_cst` operation first used it.
    ordered_at: Option<u64>,
    misses: u8,
}

#[derive(Default)]
struct Location {
    size: usize,
    /// The latest first.
    stores: VecDeque<Store>,
}

#[derive(Default)]
struct Member {
    clocks: ThreadClocks,
    /// At its last event that may have woken a thread.
    signalled: Clock,
    /// Whether its last operation was a `seq_cst` update.
    has_updated: bool,
}

#[derive(Default)]
pub struct Model {
    staleness: Staleness,
    members: Vec<Member>,
    locations: BTreeMap<u64, Location>,
    objects: BTreeMap<Object, Clock>,
    /// What happens before any `seq_cst` fence so far, in the form of [`Clock::fenced`].
    fenced: Vec<u64>,
    /// At each creation of a thread, from that of thread 2.
    births: Vec<Clock>,
    /// Counts all threads' operations.
    time: u64,
    /// Every thread knows of the stores up to this time.
    settled: u64,
}

impl Model {
    pub fn new(staleness: Staleness) -> Self {
        Self { staleness, ..Self::default() }
    }

    pub fn set_staleness(&mut self, staleness: Staleness) {
        self.staleness = staleness;
    }

    /// Gives the value that the operation reads, and fills in what `atomic` saw.
    pub fn access(&mut self, access: &Access, atomic: &mut Atomic) -> u128 {
        let (Atomic { operation, order, .. }, thread) = (*atomic, access.thread);
        self.begin(thread);
        if operation == Operation::Fence {
            self.fence(thread, order);
            return 0;
        }
        self.notice_unseen_store(access);
        if operation == Operation::Load && !atomic.sees_latest {
            self.choose_store(access, atomic);
        }
        let (clocks, time) = (&mut self.members[thread as usize].clocks, self.time);
        let stores = &mut self.locations.entry(access.address).or_default().stores;
        let (witness, ordered_at) =
            ((thread, clocks.now.of(thread)), (order == MemoryOrder::SeqCst).then_some(time));
        let seen = &mut stores[usize::from(atomic.age)];
        let value = seen.value;
        if operation.reads() {
            clocks.read(order, &seen.released);
            seen.ordered_at = seen.ordered_at.or(ordered_at);
            if seen.witnesses.iter().all(|earlier| earlier.0 != thread) {
                seen.witnesses.push(witness);
            }
        }
        if operation.writes() {
            let released = clocks.write(order, operation.reads().then_some(&seen.released));
            let (value, event, witnesses) = (access.values[1], access.event, vec![witness]);
            stores.truncate(DEPTH - 1);
            stores.push_front(Store { value, event, time, released, witnesses, ordered_at, misses: 0 });
        }
        self.members[thread as usize].has_updated =
            (operation, order) == (Operation::Update, MemoryOrder::SeqCst);
        value
    }

    /// After a `seq_cst` update, a fence for the compiler alone is a full one on x86. crossbeam leans on that.
    pub fn compiler_fence(&mut self, thread: Thread) {
        if self.members.get(thread as usize).is_some_and(|member| member.has_updated) {
            self.begin(thread);
            self.fence(thread, MemoryOrder::SeqCst);
        }
    }

    /// Takes in an event that is no access. It used `objects`, and `cause` has started or woken its thread.
    pub fn synchronise(
        &mut self,
        thread: Thread,
        kind: Kind,
        objects: impl Iterator<Item = Object>,
        cause: Option<Thread>,
    ) {
        self.begin(thread);
        let stays_out_of_the_kernel = matches!(
            kind,
            Kind::Lock
                | Kind::TryLock
                | Kind::Unlock
                | Kind::Create
                | Kind::Begin
                | Kind::Exit
                | Kind::Join
                | Kind::Clock
        );
        let mut now = core::mem::take(&mut self.members[thread as usize].clocks.now);
        let birth = (thread as usize)
            .checked_sub(2)
            .and_then(|it| self.births.get(it))
            .filter(|_| kind == Kind::Begin);
        let signal = || Some(&self.members.get(cause? as usize)?.signalled);
        birth.or_else(signal).inspect(|earlier| now.join(earlier));
        self.births.extend((kind == Kind::Create).then(|| now.clone()));
        for object in objects.filter(|&object| object != Object::Births) {
            match object {
                Object::Clock if kind == Kind::Clock => {}
                // It has waited for time to pass, and no machine keeps a store to itself for that long.
                Object::Clock => self.settled = self.time,
                _ => {
                    let told = self.objects.entry(object).or_default();
                    now.join(told);
                    told.clone_from(&now);
                }
            }
        }
        self.members[thread as usize].clocks.now = now;
        if !stays_out_of_the_kernel {
            self.fence(thread, MemoryOrder::SeqCst);
        }
        let member = &mut self.members[thread as usize];
        member.signalled.clone_from(&member.clocks.now);
    }

    fn begin(&mut self, thread: Thread) {
        self.time += 1;
        self.members.resize_with(self.members.len().max(thread as usize + 1), Member::default);
        let member = &mut self.members[thread as usize];
        member.clocks.now.set(thread, self.time);
        member.has_updated = false;
    }

    fn fence(&mut self, thread: Thread, order: MemoryOrder) {
        let clocks = &mut self.members[thread as usize].clocks;
        if order == MemoryOrder::SeqCst {
            clocks.fence(MemoryOrder::Acquire);
            merge(&mut self.fenced, clocks.now.counts());
            self.fenced[0] = self.time;
            clocks.now.fenced.clone_from(&self.fenced);
        }
        clocks.fence(order);
    }

    /// Code that we do not see may have stored the value with any order, unless that is a first zero.
    fn notice_unseen_store(&mut self, access: &Access) {
        let (location, value) = (self.locations.entry(access.address).or_default(), access.values[0]);
        let latest = location.stores.front();
        if latest.is_some_and(|store| store.value == value) && location.size == access.size {
            return;
        }
        let mut released = Clock::default();
        if latest.is_some() || value != 0 {
            self.members.iter().for_each(|member| released.join(&member.clocks.now));
        }
        let (event, witnesses) = (Stamp::default(), Vec::new());
        let store = Store { value, event, time: 0, released, witnesses, ordered_at: None, misses: 0 };
        *location = Location { size: access.size, stores: [store].into() };
    }

    fn choose_store(&mut self, access: &Access, atomic: &mut Atomic) {
        let now = &self.members[access.thread as usize].clocks.now;
        // A `seq_cst` load comes after every fence so far, and another only after those that happen before it.
        let (fenced, ordered_until) = match atomic.order {
            MemoryOrder::SeqCst => (&self.fenced, self.time),
            _ => (&now.fenced, count_in(&now.fenced, 0)),
        };
        let is_known = |store: &Store| {
            store.time <= self.settled
                || store.ordered_at.is_some_and(|time| time <= ordered_until)
                || store
                    .witnesses
                    .iter()
                    .any(|&(thread, count)| now.of(thread).max(count_in(fenced, thread)) >= count)
        };
        let stores = &mut self.locations.entry(access.address).or_default().stores;
        let unknown = stores.iter().take(stores.len() - 1).take_while(|store| !is_known(store)).count();
        let missable = stores.iter().take(unknown).map(|&Store { event, misses, time, .. }| Missable {
            event,
            misses,
            delay: self.time - time,
        });
        let age = self.staleness.choose(access.event, missable);
        stores.iter_mut().take(age).for_each(|store| store.misses = store.misses.saturating_add(1));
        (atomic.age, atomic.had_choice) = (age as u8, unknown > 0);
    }
}
