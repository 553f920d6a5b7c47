//! No order: the turn goes to whoever asks while it is free.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::{Admission, Decision, Policy, Request, TurnOutcome, UNLIMITED};
use crate::Thread;

#[derive(Default)]
pub struct Free {
    holder: Option<Thread>,
    waiting: Vec<Thread>,
    /// There is seldom more than one, and each cache line that threads pass to and fro costs a replay dearly.
    first_decision: Option<Decision>,
    decisions: VecDeque<Decision>,
}

impl Free {
    fn run(&mut self, thread: Thread) {
        self.add(Decision::Run(thread, UNLIMITED));
    }

    fn add(&mut self, decision: Decision) {
        match self.first_decision {
            None if self.decisions.is_empty() => self.first_decision = Some(decision),
            _ => self.decisions.push_back(decision),
        }
    }
}

impl Policy for Free {
    fn admit(&mut self, thread: Thread, _: Admission) {
        self.run(thread);
    }

    fn request(&mut self, thread: Thread, request: Request, _: u64) {
        match (request, self.holder) {
            (Request::Budget, _) => self.run(thread),
            (Request::Turn(_), Some(_)) => self.waiting.push(thread),
            (Request::Turn(_), None) => {
                self.holder = Some(thread);
                self.add(Decision::Turn(thread));
            }
        }
    }

    fn finish(&mut self, thread: Thread, _: TurnOutcome, _: u64) {
        self.remove(thread);
        self.run(thread);
    }

    fn remove(&mut self, thread: Thread) {
        self.waiting.retain(|&waiting| waiting != thread);
        if self.holder.take_if(|holder| *holder == thread).is_some() {
            // They ask again when they wake. Handing the turn to a sleeper would make all wait for it.
            self.decisions.extend(self.waiting.drain(..).map(|thread| Decision::Run(thread, UNLIMITED)));
        }
    }

    fn decide(&mut self) -> Option<Decision> {
        self.first_decision.take().or_else(|| self.decisions.pop_front())
    }
}
