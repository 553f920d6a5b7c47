//! What a schedule is: constraints between threads' events, and the files that hold them.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod constraint;
mod recording;

pub use constraint::{Constraint, MAX_EVENTS, MAX_THREADS};
pub use recording::{Ending, Recording, ThreadLog};
