//! A deterministic multicore VM monitor.

pub mod cli;
pub mod embedded;
pub mod error;
pub mod machine;
pub mod region;
