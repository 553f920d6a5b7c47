//! A trace file in any encoding.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| irs_fuzz::read(bytes.into()));
