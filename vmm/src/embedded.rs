//! The guest's side of irs-vmm, carried in the binary so that it works wherever it is copied.

/// The agent, a static executable.
pub static AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));

/// The runtime, a shared library whose soname is `libirs.so`.
pub static RUNTIME: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libirs.so"));

/// `irs.h`.
pub static HEADER: &str = include_str!("../../guest-agent/runtime/include/irs.h");

/// The C file that a program built with `--manual` is linked with.
pub static MARKED: &str = include_str!("../../guest-agent/runtime/c/marked.c");

/// The C file that a program built with `--ticks` is linked with.
pub static TICKS: &str = include_str!("../../guest-agent/runtime/c/ticks.c");

/// The program that runs when none is named.
pub static BUNDLED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/order"));
