//! End-to-end tests, through the `irs-vmm` binary.

// Tells clippy that the helpers are test code too.
#![cfg(test)]

mod containment;
mod determinism;
mod drivers;
mod dthreads;
mod endings;
mod enforcement;
mod examples;
mod explore;
mod explore_fibers;
mod explore_loops;
mod explore_memory;
mod explore_reports;
mod explore_time;
mod failures;
mod files;
mod gates;
mod gdb;
mod gdb_kernel;
mod kvm;
mod machine;
mod manual;
mod memory;
mod old_traces;
mod policies;
mod posix;
mod promises;
mod real_programs;
mod release;
mod replication;
mod sanitizer;
mod setup;
mod shares;
mod snapshots;
mod soak;
mod streams;
mod suites;
pub mod support;
mod terminal;
mod trace_files;
mod trace_page;
mod troubles;
mod world;
