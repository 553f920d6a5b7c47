//! What programs and the agent know of a guest whose vCPUs run in lockstep.

use core::ffi::CStr;
use core::sync::atomic::{AtomicI64, AtomicU64};

/// The value of [`VARIABLE`](crate::machine::VARIABLE) in such a guest.
pub const NAME: &str = "lockstep";

/// Only such a guest's kernel has this file. It maps as [`Points`], and is readable while the monitor wants the executor.
pub const FILE: &CStr = c"/proc/irs-lockstep";

/// One for the whole guest, since only one thread runs at a time.
#[repr(C)]
pub struct Points {
    /// Each hook or mark takes one away, and makes [`Call::Point`] if that leaves less than none.
    pub budget: AtomicI64,
    /// Non-zero if the user has given a trace, and so the monitor must hear of each marked event.
    pub has_trace: AtomicU64,
}

/// Hypercalls, as system calls that the kernel does not have: the monitor sees every return from one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Point = 0x1f50,
    /// These two have the trace's thread as their argument.
    BeforeEvent,
    AfterEvent,
    ResetClocks,
    /// With the address of its text, which ends in a zero byte.
    InitializeTrace,
}

impl Call {
    pub fn from_number(number: u64) -> Option<Self> {
        let all =
            [Self::Point, Self::BeforeEvent, Self::AfterEvent, Self::ResetClocks, Self::InitializeTrace];
        all.into_iter().find(|call| *call as u64 == number)
    }
}
