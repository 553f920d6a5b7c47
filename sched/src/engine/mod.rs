//! What every thread is doing, and the one turn mechanism that all policies share.
//!
//! The engine's user keeps it under a lock. A thread asks for the turn, tries its operation, and then
//! either finishes or blocks and tries again later. After each change the user wakes the threads that
//! [`Engine::next_to_wake`] names.

mod gates;
mod objects;
mod timers;
mod wait;
mod wakeups;

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::vec;
use alloc::vec::Vec;

pub use objects::{Holder, Object};
pub use wait::{Wait, WaitKind};
#[doc(hidden)]
pub use wakeups::Arbiter as Shepherd;
pub use wakeups::{Arbiter, Arrival, Reason};

use crate::policy::{Admission, Choice, Decision, Hint, Policy, Request, TurnOutcome, UNLIMITED};
use crate::{Stamp, Thread};
use gates::Gates;
use objects::Objects;
use timers::Timers;
use wakeups::PendingWakeups;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    Running,
    /// Waiting for the policy to give it the turn or a budget.
    Stopped,
    HasTurn,
    Blocked(Wait),
    /// In a call that only the outside world can end.
    Outside,
    #[default]
    Ended,
}

#[derive(Clone, Default)]
struct Member {
    state: State,
    budget: u64,
    /// The event that signalled it, since it last joined a queue.
    signalled_by: Option<Stamp>,
}

pub struct Engine {
    policy: Box<dyn Policy>,
    /// By thread number.
    members: Vec<Member>,
    live: BTreeSet<Thread>,
    /// How many threads are in the policy's order.
    active: usize,
    objects: Objects,
    gates: Gates,
    timers: Timers,
    wakeups: PendingWakeups,
    /// The latest is apart, which mostly spares the threads another cache line.
    to_wake: (Option<Thread>, Vec<Thread>),
    changes: u64,
}

impl Default for Engine {
    /// No threads yet, under the `free` policy.
    fn default() -> Self {
        Self {
            policy: Choice::Free.build(0, false),
            members: vec![Member::default()],
            live: BTreeSet::new(),
            active: 0,
            objects: Objects::default(),
            gates: Gates::default(),
            timers: Timers::default(),
            wakeups: PendingWakeups::default(),
            to_wake: (None, Vec::new()),
            changes: 0,
        }
    }
}

impl State {
    fn is_active(self) -> bool {
        matches!(self, Self::Running | Self::Stopped | Self::HasTurn)
    }
}

impl Engine {
    /// Changes the policy. All active threads must be stopped, unless the new policy is `free`.
    pub fn set_policy(&mut self, policy: Box<dyn Policy>) {
        self.policy = policy;
        for &thread in &self.live {
            let member = &mut self.members[thread as usize];
            if member.state.is_active() {
                member.state = State::Stopped;
                self.policy.admit(thread, Admission::Woken);
            }
        }
        self.decide();
    }

    /// Forgets every thread but `survivor`, as `fork` does, and lets it run under `free`.
    pub fn keep_only(&mut self, survivor: Thread) {
        let (members, now) = (self.members.len(), self.timers.now());
        *self = Self::default();
        self.members.resize(members, Member::default());
        self.timers.advance_to(now);
        self.live.insert(survivor);
        self.admit(survivor, Admission::Woken);
        self.decide();
    }

    /// The number that the next thread will get.
    pub fn next_thread(&self) -> Thread {
        self.members.len() as Thread
    }

    pub fn add_thread(&mut self) -> Thread {
        let thread = self.next_thread();
        self.members.push(Member::default());
        self.live.insert(thread);
        self.admit(thread, Admission::Created);
        self.decide();
        thread
    }

    pub fn state(&self, thread: Thread) -> State {
        self.members[thread as usize].state
    }

    /// The accesses that `thread` was last allowed.
    pub fn budget(&self, thread: Thread) -> u64 {
        self.members[thread as usize].budget
    }

    pub fn live(&self) -> impl ExactSizeIterator<Item = Thread> {
        self.live.iter().copied()
    }

    /// Whether only a timeout or the outside world can make a thread run.
    pub fn is_idle(&self) -> bool {
        self.active == 0
    }

    /// Grows whenever a thread joins or leaves the order.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn next_to_wake(&mut self) -> Option<Thread> {
        self.to_wake.0.take().or_else(|| self.to_wake.1.pop())
    }

    /// A running thread stops.
    pub fn request(&mut self, thread: Thread, request: Request, work: u64) {
        self.members[thread as usize].state = State::Stopped;
        self.policy.request(thread, request, work);
        self.decide();
    }

    /// See [`Policy::group`].
    pub fn group(&self, thread: Thread) -> Option<Thread> {
        self.policy.group(thread)
    }

    pub fn hint(&mut self, thread: Thread, hint: Hint) {
        self.policy.hint(thread, hint);
        self.decide();
    }

    /// A thread gives back the turn.
    pub fn finish(&mut self, thread: Thread, outcome: TurnOutcome, work: u64) {
        self.timers.charge_turn(outcome);
        // The turns of different groups end in any order.
        if self.group(thread).is_none() {
            self.fire_due_timers();
            self.tick();
        }
        self.members[thread as usize].state = State::Stopped;
        self.policy.finish(thread, outcome, work);
        self.decide();
    }

    /// A thread leaves the order until it is woken, or until the virtual time `deadline`.
    pub fn block(&mut self, thread: Thread, wait: Wait, deadline: Option<u64>) {
        match wait {
            Wait::Gate(need) => self.gates.add(need, thread),
            Wait::Retry(_, object) => self.objects.add_retrier(object, thread),
            Wait::Signal(..) | Wait::Sleep | Wait::EndOfTrace => {}
        }
        if let Some(deadline) = deadline {
            self.timers.add(thread, deadline);
        }
        self.leave(thread, State::Blocked(wait));
    }

    pub fn go_outside(&mut self, thread: Thread) {
        self.leave(thread, State::Outside);
    }

    pub fn end(&mut self, thread: Thread) {
        self.live.remove(&thread);
        self.leave(thread, State::Ended);
    }

    /// Brings a thread that is blocked or outside back into the order.
    pub fn wake(&mut self, thread: Thread) {
        self.unblock(thread);
        self.decide();
    }

    fn unblock(&mut self, thread: Thread) {
        match self.state(thread) {
            State::Blocked(Wait::Gate(need)) => self.gates.remove(need, thread),
            State::Blocked(Wait::Retry(_, object)) => self.objects.remove_retrier(object, thread),
            State::Blocked(_) | State::Outside => {}
            _ => return,
        }
        self.timers.remove(thread);
        self.wakeups.forget(thread);
        self.admit(thread, Admission::Woken);
    }

    fn admit(&mut self, thread: Thread, why: Admission) {
        self.members[thread as usize].state = State::Stopped;
        self.active += 1;
        self.changes += 1;
        self.policy.admit(thread, why);
    }

    fn leave(&mut self, thread: Thread, state: State) {
        let member = &mut self.members[thread as usize];
        member.budget = UNLIMITED;
        if core::mem::replace(&mut member.state, state).is_active() {
            self.active -= 1;
            self.policy.remove(thread);
        }
        self.changes += 1;
        self.decide();
    }

    fn note_to_wake(&mut self, thread: Thread) {
        if let Some(earlier) = self.to_wake.0.replace(thread) {
            self.to_wake.1.push(earlier);
        }
    }

    fn decide(&mut self) {
        while let Some(decision) = self.policy.decide() {
            match decision {
                Decision::Turn(thread) => {
                    self.members[thread as usize].state = State::HasTurn;
                    self.note_to_wake(thread);
                }
                Decision::Run(thread, budget) => {
                    let member = &mut self.members[thread as usize];
                    (member.state, member.budget) = (State::Running, budget);
                    self.note_to_wake(thread);
                }
                Decision::Elapsed(accesses) => {
                    self.timers.charge_accesses(accesses);
                    self.fire_due_timers();
                    self.tick();
                }
            }
        }
    }
}
