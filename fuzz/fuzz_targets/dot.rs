//! The body of a graph.

#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| irs_fuzz::read([b"digraph {", body, b"}"].concat()));
