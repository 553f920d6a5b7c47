//! Threads that come back from the outside world.
//!
//! A blocked thread leaves the order, so the others never wait for its logical time. What timing decides
//! is when it rejoins. With a [`Shepherd`], it rejoins only at a *tick*: the end of a turn, the end of a
//! budget, or a moment at which no thread can run. Under a deterministic policy the ticks are the same in
//! every run, so a list of who came back at which tick is enough to repeat one.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::Engine;
use crate::Thread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub thread: Thread,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Ready,
    Interrupted,
    /// Nothing came, and its timeout has been waited for long enough.
    Expired,
}

pub trait Shepherd: Send {
    /// The threads that rejoin at `tick`, given those that would like to. `is_idle` marks a tick that is
    /// only there for somebody to come back.
    fn admit(&mut self, tick: u64, knocking: &[Arrival], is_idle: bool) -> Vec<Arrival>;

    /// Whether it goes by another run, and so may admit a thread that has not knocked.
    fn is_following(&self) -> bool;
}

#[derive(Default)]
pub(super) struct Door {
    shepherd: Option<Box<dyn Shepherd>>,
    tick: u64,
    knocking: Vec<Arrival>,
    interrupted: BTreeSet<Thread>,
}

impl Door {
    #[inline]
    pub fn forget(&mut self, thread: Thread) {
        self.knocking.retain(|arrival| arrival.thread != thread);
    }
}

impl Engine {
    pub fn set_shepherd(&mut self, shepherd: Box<dyn Shepherd>) {
        self.door.shepherd = Some(shepherd);
    }

    /// Brings back a thread that is blocked or outside: at once, or at a tick if there is a shepherd.
    pub fn knock(&mut self, thread: Thread, reason: Reason) {
        let arrival = Arrival { thread, reason };
        let Some(shepherd) = &self.door.shepherd else {
            self.let_in(arrival);
            return self.decide();
        };
        let is_following = shepherd.is_following();
        match self.door.knocking.iter_mut().find(|known| known.thread == thread) {
            Some(known) if reason != Reason::Ready => known.reason = reason,
            Some(_) => {}
            None => self.door.knocking.push(arrival),
        }
        if !is_following {
            self.tick_if_idle();
        }
    }

    pub fn has_knocks(&self) -> bool {
        !self.door.knocking.is_empty()
    }

    /// Whether a signal has cut `thread`'s wait short since it last asked.
    pub fn take_interruption(&mut self, thread: Thread) -> bool {
        self.door.interrupted.remove(&thread)
    }

    /// Only a tick at which somebody comes back is counted here, so that looking does not change the count.
    pub fn tick_if_idle(&mut self) {
        let is_following = self.door.shepherd.as_ref().is_some_and(|shepherd| shepherd.is_following());
        if self.is_idle() && (is_following || self.has_knocks()) {
            self.count_tick(true);
            self.decide();
        }
    }

    #[inline]
    pub(super) fn tick(&mut self) {
        self.count_tick(false);
    }

    #[inline]
    fn count_tick(&mut self, is_idle: bool) {
        let Door { shepherd: Some(shepherd), tick, knocking, .. } = &mut self.door else { return };
        *tick += 1;
        for arrival in shepherd.admit(*tick, knocking, is_idle) {
            self.let_in(arrival);
        }
    }

    fn let_in(&mut self, Arrival { thread, reason }: Arrival) {
        if !self.live.contains(&thread) {
            return;
        }
        match reason {
            Reason::Ready => {}
            Reason::Interrupted => self.door.interrupted.extend([thread]),
            Reason::Expired => self.timers.mark_expired(thread),
        }
        self.unblock(thread);
    }
}
