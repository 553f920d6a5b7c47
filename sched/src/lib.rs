//! Who may go next. Everything here is a pure state machine: no I/O, no clocks, no threads.
//!
//! - [`plan`] is a trace, compiled so that a thread can follow it alone.
//! - [`engine`] knows what each thread is doing, and passes the turn as a [`policy`] says.
//! - [`journal`] is what came from outside, for a second run to follow.
//! - [`memory`] says which stores an atomic load may see.
//! - [`ownership`] says which memory a thread may use without asking.
//! - [`vcpus`] says which vCPU of a guest in lockstep runs.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod checksum;
pub mod engine;
pub mod gate;
pub mod journal;
mod kind;
pub mod memory;
mod old_names;
pub mod ownership;
pub mod plan;
pub mod policy;
mod rng;
pub mod search;
pub mod vcpus;

pub use kind::Kind;
pub use rng::Rng;

/// A thread's number. Main is 1, and the others follow in order of creation.
pub type Thread = u32;

/// The moment at which `thread` has completed `count` events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub thread: Thread,
    pub count: u64,
}
