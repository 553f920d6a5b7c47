//! The moments at which an isolated thread's view is sealed, committed and opened.
//!
//! A turn starts with a commit of what the thread wrote on its way there, and with a fresh view. It ends
//! with a commit of what the turn itself wrote, such as a lock's word or a stream's buffer.

use irs_sched::Thread;
use irs_sched::policy::Hint;

use super::Visit;
use crate::isolation::{self, View};

impl Visit {
    /// The scheduler is let go meanwhile, so that threads do this work side by side.
    fn with_view(&mut self, act: impl FnOnce(&mut View, Option<Thread>)) {
        let me = self.me;
        let group = self.scheduler().engine.group(me.number);
        self.unlock();
        if let Some(view) = me.own().view.borrow_mut().as_mut() {
            act(view, group);
        }
    }

    /// Comes before a wait for the turn.
    #[inline]
    pub(super) fn seal_view(&mut self) {
        if isolation::is_active() {
            self.with_view(|view, _| view.seal());
        }
    }

    /// Comes before the turn is given up.
    #[inline]
    pub fn commit_view(&mut self) {
        if isolation::is_active() {
            self.with_view(View::commit);
        }
    }

    /// Comes when the thread is granted the turn, or leave to run.
    #[inline(always)]
    pub(super) fn update_view(&mut self) {
        if isolation::is_active() {
            self.open_view();
        }
    }

    fn open_view(&mut self) {
        if self.has_turn {
            self.commit_view();
        }
        self.with_view(View::open);
        if !self.has_turn {
            self.hint(Hint::Resumed);
        }
    }

    /// Tells the policy of isolated threads what this one is about to do.
    #[inline]
    pub fn hint_if_isolated(&mut self, hint: Hint) {
        if isolation::is_active() {
            self.hint(hint);
        }
    }
}
