//! A deterministic multicore VM monitor.

pub mod cache;
pub mod cli;
pub mod embedded;
pub mod error;
pub mod kernel;
pub mod machine;
pub mod region;
pub mod text_output;
pub mod tool;
pub mod toolchain;
pub mod trace_file;
