//! The memory and hypercalls that guest and monitor share.
//!
//! Both sides are built into one binary, so nothing here is versioned or stored.

#![no_std]

pub mod bell;
pub mod channel;
pub mod debug;
pub mod heap;
pub mod journal;
pub mod lockstep;
pub mod machine;
pub mod message;
pub mod misses;
pub mod oversight;
pub mod paths;
pub mod region;
pub mod schedule;
pub mod search;
pub mod share;
