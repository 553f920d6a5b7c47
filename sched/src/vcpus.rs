//! Which vCPU of a guest in lockstep runs next.
//!
//! The kernel's work comes first, so a thread loses its vCPU only where it would return to its own code. Of the threads
//! that stand there, the one with the highest priority goes on. The seed gives the priorities, as in PCT.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;
use core::cmp::Reverse;

/// After the kernel has waited for itself this often in a row, a thread gets a go: it may be what is waited for.
const MOST_WAITS: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The kernel has not started it.
    Off,
    Idle,
    /// It is in the middle of something, and goes on until it comes to one of the other states.
    Busy,
    /// It spins in the kernel until another vCPU has done something, or time has passed.
    Waiting,
    /// This thread is about to return to its own code.
    Ready(u32),
}

#[derive(Clone, Debug)]
pub struct Lockstep {
    pub states: Vec<State>,
    /// The one that was picked last.
    pub current: usize,
    /// A thread's priority, and its place among equals. Threads that are not here are above all that are.
    ranks: BTreeMap<u32, (u64, Reverse<u64>)>,
    places: u64,
    waits: u32,
}

impl Lockstep {
    /// The first of `vcpus` is busy.
    pub fn new(vcpus: usize) -> Self {
        let mut states = vec![State::Off; vcpus.max(1)];
        states[0] = State::Busy;
        Self { states, current: 0, ranks: BTreeMap::new(), places: 0, waits: 0 }
    }

    /// The thread comes last among those of that priority.
    pub fn set_priority(&mut self, thread: u32, priority: u64) {
        self.places += 1;
        self.ranks.insert(thread, (priority, Reverse(self.places)));
    }

    pub fn priority(&self, thread: u32) -> Option<u64> {
        self.ranks.get(&thread).map(|rank| rank.0)
    }

    pub fn forget(&mut self, thread: u32) {
        self.ranks.remove(&thread);
    }

    /// `None` if all are idle. A vCPU that has an interrupt is picked to take it, whatever its thread's priority.
    pub fn pick(&mut self, has_interrupt: impl Fn(usize) -> bool) -> Option<usize> {
        let (count, current) = (self.states.len(), self.current);
        let round = |first: usize| (first..first + count).map(move |vcpu| vcpu % count);
        let has_work = |&vcpu: &usize| match self.states[vcpu] {
            State::Busy => true,
            State::Idle | State::Ready(_) => has_interrupt(vcpu),
            State::Off | State::Waiting => false,
        };
        self.current = round(current).find(has_work).or_else(|| {
            let waiting = round(current + 1).find(|&vcpu| self.states[vcpu] == State::Waiting);
            let ready = self.first_ready().filter(|_| waiting.is_none() || self.waits >= MOST_WAITS);
            self.waits = if ready.is_some() { 0 } else { self.waits.saturating_add(1) };
            ready.or(waiting)
        })?;
        Some(self.current)
    }

    fn first_ready(&self) -> Option<usize> {
        let rank = |(vcpu, state): (usize, &State)| {
            let State::Ready(thread) = state else { return None };
            let rank = self.ranks.get(thread).copied().unwrap_or((u64::MAX, Reverse(0)));
            Some((rank, vcpu == self.current, vcpu))
        };
        self.states.iter().enumerate().filter_map(rank).max().map(|(.., vcpu)| vcpu)
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    fn with(states: &[State]) -> Lockstep {
        let mut rule = Lockstep::new(states.len());
        rule.states = states.into();
        [(1, 5), (2, 9), (3, 9)]
            .into_iter()
            .for_each(|(thread, priority)| rule.set_priority(thread, priority));
        rule
    }

    #[test]
    fn the_highest_thread_runs_and_equals_take_turns() {
        let mut rule = with(&[Ready(1), Ready(3), Ready(2), Idle]);
        assert_eq!(rule.pick(|_| false), Some(2));
        rule.set_priority(2, 9);
        assert_eq!(rule.pick(|_| false), Some(1));
        rule.states[3] = Ready(77);
        assert_eq!(rule.pick(|_| false), Some(3));
    }

    #[test]
    fn the_kernel_and_interrupts_come_before_any_thread() {
        assert_eq!(with(&[Ready(2), Busy]).pick(|_| false), Some(1));
        assert_eq!(with(&[Ready(2), Off, Ready(1)]).pick(|vcpu| vcpu > 0), Some(2));
        assert_eq!(with(&[Idle, Off]).pick(|vcpu| vcpu > 0), None);
    }

    #[test]
    fn those_that_wait_take_turns_and_starve_no_thread() {
        let mut rule = with(&[Waiting, Ready(1), Waiting]);
        let picks: Vec<_> = (0..=MOST_WAITS).filter_map(|_| rule.pick(|_| false)).collect();
        assert_eq!((&picks[..3], picks.last()), (&[2, 0, 2][..], Some(&1)));
    }
}
