//! The server's choice between a fork and [`fibers`], by how earlier executions went.

use alloc::vec::Vec;

use super::fibers;
use super::request::{Prelude, Request};
use crate::os::sys::{self, SECOND};

/// A program's first run and its repetition are forks. The two show whether it repeats, and many searches need no more.
const FIRST_FORKS: u32 = 2;
/// One for each phase of the clocks, and one to spare.
const MOST_CARRIERS: usize = 6;
/// After so many setbacks in a row, each further one doubles the forks before the next try.
const FREE_SETBACKS: u32 = 2;
const MOST_DOUBLINGS: u32 = 12;
/// A carrier that is lost counts as so many setbacks.
const LOSS: u32 = 4;

#[derive(Default)]
pub struct Carriers(Vec<Carrier>);

/// A carrier, or the place for one.
pub struct Carrier {
    pub prelude: Prelude,
    /// It is stopped, unless it has the window.
    pub process: Option<libc::pid_t>,
    forks_to_go: u32,
    setbacks: u32,
    /// In nanoseconds.
    quickest_fork: u64,
}

impl Carriers {
    /// Gives the place for this order's prelude, if fibers could serve it.
    pub fn find(&mut self, Request { prelude, course }: &Request) -> Option<&mut Carrier> {
        if !fibers::are_allowed() {
            self.dismiss_all();
            return None;
        }
        if course.wants_stacks() {
            return None;
        }
        if !self.0.iter().any(|it| it.prelude.serves(prelude)) {
            self.0.retain(|it| it.prelude.is_of_one_search(prelude));
            self.0.truncate(MOST_CARRIERS - 1);
            let (prelude, forks_to_go) = (prelude.clone(), if self.0.is_empty() { FIRST_FORKS } else { 1 });
            self.0.push(Carrier {
                prelude,
                process: None,
                forks_to_go,
                setbacks: 0,
                quickest_fork: u64::MAX,
            });
        }
        self.0.iter_mut().find(|it| it.prelude.serves(prelude))
    }

    pub fn dismiss_all(&mut self) {
        self.0.clear();
    }
}

impl Carrier {
    /// Whether this order is to be tried in fibers.
    pub fn takes_turn(&mut self) -> bool {
        let is_due = self.forks_to_go == 0;
        self.forks_to_go = self.forks_to_go.saturating_sub(1);
        is_due
    }

    /// For how long one execution may go on. A thread that waits where we do not see would hold up all fibers for ever.
    pub fn patience(&self) -> u64 {
        self.quickest_fork.saturating_mul(8).saturating_add(SECOND)
    }

    pub fn note_fork(&mut self, nanoseconds: u64) {
        self.quickest_fork = self.quickest_fork.min(nanoseconds);
    }

    pub fn note_success(&mut self) {
        self.setbacks = 0;
    }

    /// The order that it was about is then run in a fork.
    pub fn note_setback(&mut self) {
        self.setbacks += 1;
        self.forks_to_go = 1 << self.setbacks.saturating_sub(FREE_SETBACKS).min(MOST_DOUBLINGS);
    }

    pub fn note_loss(&mut self) {
        self.process = None;
        self.setbacks += LOSS - 1;
        self.note_setback();
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        if let Some(process) = self.process {
            // SAFETY: the process is our child, and neither call is given a pointer.
            unsafe {
                sys::call(libc::SYS_kill, [process as usize, libc::SIGKILL as usize]);
                sys::call(libc::SYS_wait4, [process as usize]);
            }
        }
    }
}
