//! The things that threads synchronise on.
//!
//! Whether a lock is free, or what a semaphore counts, stays in the program's own memory. Here is only
//! who waits, in which order, and who was there last.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use hashbrown::HashMap;
use rustc_hash::FxBuildHasher;

use super::{Engine, State, Wait};
use crate::{Stamp, Thread};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Object {
    /// A lock, condition variable, semaphore, barrier or futex.
    At(usize),
    /// A thread's start, end and cancellation.
    Thread(Thread),
    /// The numbering of threads and processes.
    Births,
    Clock,
    /// The memory that threads pass on to one another.
    Heap,
    /// The standard streams and files.
    Output,
    /// Pipes, sockets and signals within the process.
    Io,
    /// The state behind `rand` and its kin.
    Random,
    /// The memory that marked events or uninstrumented code use.
    UnseenMemory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub thread: Thread,
    /// Where in the program it took the lock.
    pub site: usize,
}

#[derive(Default)]
struct Entry {
    last: Option<Stamp>,
    holders: Vec<Holder>,
    /// Threads blocked in [`Wait::Retry`].
    retriers: VecDeque<Thread>,
    /// Threads that wait for a signal, each with the bits that it listens to.
    queue: VecDeque<(Thread, u32)>,
}

#[derive(Default)]
pub(super) struct Objects(HashMap<Object, Entry, FxBuildHasher>);

impl Objects {
    fn entry(&mut self, object: Object) -> &mut Entry {
        self.0.entry(object).or_default()
    }

    pub fn add_retrier(&mut self, object: Object, thread: Thread) {
        self.entry(object).retriers.push_back(thread);
    }

    pub fn remove_retrier(&mut self, object: Object, thread: Thread) {
        let retriers = &mut self.entry(object).retriers;
        if let Some(place) = retriers.iter().position(|&retrier| retrier == thread) {
            retriers.remove(place);
        }
    }
}

impl Engine {
    /// Notes that `event` uses `object`, and gives the event that used it before.
    pub fn touch(&mut self, object: Object, event: Stamp) -> Option<Stamp> {
        self.objects.entry(object).last.replace(event)
    }

    pub fn hold(&mut self, lock: Object, holder: Holder, shared: bool) {
        let holders = &mut self.objects.entry(lock).holders;
        if !shared {
            holders.clear();
        }
        holders.push(holder);
    }

    pub fn let_go(&mut self, lock: Object, thread: Thread) {
        let holders = &mut self.objects.entry(lock).holders;
        match holders.iter().rposition(|holder| holder.thread == thread) {
            Some(place) => drop(holders.remove(place)),
            None => holders.clear(),
        }
    }

    pub fn holders(&self, lock: Object) -> &[Holder] {
        self.objects.0.get(&lock).map_or(&[], |entry| &entry.holders)
    }

    /// Lets the first `most` threads that are blocked on `object` try again. Gives whether any are left.
    pub fn wake_retriers(&mut self, object: Object, most: usize) -> bool {
        let first = |engine: &Self| engine.objects.0.get(&object)?.retriers.front().copied();
        for _ in 0..most {
            let Some(thread) = first(self) else { break };
            self.unblock(thread);
        }
        self.decide();
        first(self).is_some()
    }

    /// Puts `thread` at the back of a queue. It does not block yet.
    pub fn enqueue(&mut self, queue: Object, thread: Thread, bits: u32) {
        self.members[thread as usize].signalled_by = None;
        self.objects.entry(queue).queue.push_back((thread, bits));
    }

    /// Takes a thread that was not signalled off its queue.
    pub fn dequeue(&mut self, queue: Object, thread: Thread) {
        self.objects.entry(queue).queue.retain(|waiter| waiter.0 != thread);
    }

    pub fn queue_length(&self, queue: Object) -> usize {
        self.objects.0.get(&queue).map_or(0, |entry| entry.queue.len())
    }

    /// Signals the first `most` threads of a queue that listen to any of `bits`, and counts them.
    pub fn signal(&mut self, queue: Object, most: usize, bits: u32, by: Stamp) -> usize {
        let mut signalled = 0;
        while signalled < most {
            let Some(entry) = self.objects.0.get_mut(&queue) else { break };
            let place = entry.queue.iter().position(|waiter| waiter.1 & bits != 0);
            let Some((thread, _)) = place.and_then(|place| entry.queue.remove(place)) else { break };
            self.members[thread as usize].signalled_by = Some(by);
            if matches!(self.state(thread), State::Blocked(Wait::Signal(..))) {
                self.unblock(thread);
            }
            signalled += 1;
        }
        self.decide();
        signalled
    }

    pub fn signalled_by(&self, thread: Thread) -> Option<Stamp> {
        self.members[thread as usize].signalled_by
    }
}
