//! The part of a serial phase that runs side by side: a queue of threads for each mutex.
//!
//! Within a group the head does nothing but lock the mutex, compute, and unlock it, so no group can
//! affect another. Any other synchronisation halts the group, and what is left of it goes on serially.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::Thread;

struct Group {
    /// Its lowest thread. Groups publish their writes in this order.
    name: Thread,
    mutex: usize,
    queue: VecDeque<Thread>,
    is_halted: bool,
}

#[derive(Default)]
pub struct Groups(Vec<Group>);

impl Groups {
    /// Takes threads in order of number, each with its mutex. A single group would gain nothing.
    pub fn of(lockers: &[(Thread, usize)]) -> Self {
        let mut groups: Vec<Group> = Vec::new();
        for &(thread, mutex) in lockers {
            match groups.iter_mut().find(|group| group.mutex == mutex) {
                Some(group) => group.queue.push_back(thread),
                None => groups.push(Group { name: thread, mutex, queue: [thread].into(), is_halted: false }),
            }
        }
        if groups.len() > 1 { Self(groups) } else { Self::default() }
    }

    pub fn name_of(&self, thread: Thread) -> Option<Thread> {
        self.0.iter().find(|group| group.queue.contains(&thread)).map(|group| group.name)
    }

    pub fn heads(&self) -> impl Iterator<Item = Thread> {
        self.0.iter().filter_map(|group| group.queue.front().copied())
    }

    pub fn are_busy(&self) -> bool {
        self.0.iter().any(|group| !group.is_halted && !group.queue.is_empty())
    }

    fn headed_by(&mut self, thread: Thread) -> Option<&mut Group> {
        self.0.iter_mut().find(|group| group.queue.front() == Some(&thread))
    }

    /// A thread wants a turn, to unlock a mutex or for something else. Gives whether its group allows that.
    pub fn lets_pass(&mut self, thread: Thread, unlocks: Option<usize>) -> bool {
        self.headed_by(thread).is_some_and(|group| {
            group.is_halted = unlocks != Some(group.mutex);
            !group.is_halted
        })
    }

    /// If `thread` heads a group, gives the one that does so after it.
    pub fn leave(&mut self, thread: Thread) -> Option<Thread> {
        let queue = &mut self.headed_by(thread)?.queue;
        queue.pop_front();
        queue.front().copied()
    }

    /// Gives the threads of the halted groups.
    pub fn dissolve(&mut self) -> impl DoubleEndedIterator<Item = Thread> + use<> {
        core::mem::take(&mut self.0).into_iter().flat_map(|group| group.queue)
    }
}
