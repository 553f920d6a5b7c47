//! End-to-end tests, through the `irs-vmm` binary.

mod streams;
pub mod support;
mod world;
