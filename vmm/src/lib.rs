//! A deterministic multicore VM monitor.

pub mod cache;
pub mod cli;
pub mod embedded;
pub mod error;
pub mod kernel;
pub mod machine;
pub mod region;
pub mod tool;
pub mod toolchain;
