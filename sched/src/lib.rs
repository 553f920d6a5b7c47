//! Who may go next. Everything here is a pure state machine: no I/O, no clocks, no threads.

#![no_std]
#![forbid(unsafe_code)]
