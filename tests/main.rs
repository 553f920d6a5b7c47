//! End-to-end tests, through the `irs-vmm` binary.

mod endings;
mod files;
mod setup;
mod snapshots;
mod streams;
pub mod support;
mod terminal;
mod trace_files;
mod trace_page;
mod world;
