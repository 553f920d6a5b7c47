//! End-to-end tests, through the `irs-vmm` binary.

mod setup;
mod streams;
pub mod support;
mod world;
