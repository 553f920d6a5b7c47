//! End-to-end tests, through the `irs-vmm` binary.
