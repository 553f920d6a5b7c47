//! Private views of memory, for `--policy dthreads`.
//!
//! From the first `pthread_create` on, each thread is a process ([`spawn`]). The runtime's memory is
//! shared among them, so they are scheduled like any threads. The program's memory is a private mapping
//! of one file, the *base* ([`layout`]). A thread's [`view`] finds what the thread has written, and during
//! its turn hands that as [`patch`]es to the [`store`], from which the others learn of it.

mod endless;
mod layout;
mod pagemap;
mod patch;
pub mod spawn;
mod store;
mod view;

use core::fmt::Display;

pub use endless::Detector;
use irs_sched::Kind;
pub use layout::is_versioned;
pub use store::forget_stack;
pub use view::View;

use crate::thread::Place;
use crate::visit::Visit;
use crate::{report, run};

/// Whether threads are processes.
#[inline]
pub fn is_active() -> bool {
    run::get().is_isolated
}

/// Makes a call that changes state which all threads share, and which libc guards with locks or atomics
/// of its own. Those exclude nobody in a private view, so the call takes the turn.
pub fn in_turn<R>(call: impl FnOnce() -> R) -> R {
    let Some(mut visit) = is_active().then(Visit::enter).flatten() else { return call() };
    visit.event(Kind::Output, |_| ());
    visit.call(Place::Call, call)
}

/// Ends the run because the program does what private views cannot carry.
pub fn refuse(deed: impl Display) -> ! {
    report::fail(format_args!(
        "the program {deed}, which --policy dthreads cannot carry out, since its threads are processes"
    ))
}

/// Gives the result of a system call that isolation cannot do without.
fn needed(what: &str, result: isize) -> usize {
    usize::try_from(result).unwrap_or_else(|_| {
        report::fail(format_args!("--policy dthreads cannot {what}: the kernel gives error {}", -result))
    })
}
