//! One thread at a time. The seed picks who, and for how long.

use alloc::vec::Vec;

use super::slice::{Slice, Slicer};
use super::{Admission, Decision, Deed, Policy, Want};
use crate::Thread;

pub struct Serial {
    slicer: Slicer,
    current: Option<Slice>,
    /// Stopped threads. One with its work known waits to run, and one without waits for the turn.
    waiting: Vec<(Thread, Option<u64>)>,
    decision: Option<Decision>,
}

impl Serial {
    pub fn new(seed: u64) -> Self {
        Self { slicer: Slicer::new(seed), current: None, waiting: Vec::new(), decision: None }
    }

    fn end_slice(&mut self, thread: Thread) {
        if let Some(slice) = self.current.take_if(|slice| slice.thread == thread) {
            self.decision = Some(Decision::Elapsed(slice.used()));
        }
    }

    fn set_aside(&mut self, thread: Thread, work: u64) {
        self.end_slice(thread);
        self.waiting.push((thread, Some(work)));
    }
}

impl Policy for Serial {
    fn admit(&mut self, thread: Thread, _: Admission) {
        self.waiting.push((thread, None));
    }

    fn request(&mut self, thread: Thread, want: Want, work: u64) {
        if let Some(slice) = &mut self.current {
            slice.charge(work);
        }
        match want {
            Want::Turn(_) => self.decision = Some(Decision::Turn(thread)),
            Want::Budget => self.set_aside(thread, work),
        }
    }

    fn finish(&mut self, thread: Thread, deed: Deed, work: u64) {
        match self.current.as_mut().and_then(|slice| slice.after_turn(deed, work)) {
            Some(budget) => self.decision = Some(Decision::Run(thread, budget)),
            None => self.set_aside(thread, work),
        }
    }

    fn remove(&mut self, thread: Thread) {
        self.end_slice(thread);
        self.waiting.retain(|waiting| waiting.0 != thread);
    }

    fn decide(&mut self) -> Option<Decision> {
        if self.decision.is_some() || self.current.is_some() || self.waiting.is_empty() {
            return self.decision.take();
        }
        let pick = self.slicer.rng.below(self.waiting.len() as u64);
        let (thread, work) = self.waiting.swap_remove(pick as usize);
        let slice = self.current.insert(self.slicer.draw(thread, work));
        Some(if work.is_some() { Decision::Run(thread, slice.left()) } else { Decision::Turn(thread) })
    }
}
