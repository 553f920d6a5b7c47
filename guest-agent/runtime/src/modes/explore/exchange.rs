//! The guest's side of the talk with the monitor.

use alloc::vec::Vec;
use core::ffi::c_int;
use core::iter;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::bell::Transport;
use irs_abi::schedule::Ending;
use irs_abi::search::{self, MONITOR, SERVER, Window};

use super::log::Log;
use crate::link::{self, settings};
use crate::os::cell::StartupCell;
use crate::os::sys;

/// Under emulation nobody can wake us. After this long, we look for the answer less eagerly.
const EAGERNESS: u64 = 20 * sys::MILLISECOND;
/// Between two system calls. They take about as long as the monitor does over one execution.
const LOOKS: u32 = 300_000;

/// The server's own. An execution is told that it has no other way than a futex.
static TRANSPORT: StartupCell<Transport> = StartupCell::new(Transport::Futex);

pub fn open() -> &'static Window {
    // SAFETY: the server has one thread.
    unsafe { TRANSPORT.update(|transport| *transport = settings::get().transport) };
    link::search_window()
}

/// `output` is the end of what the execution has printed.
pub fn report((ending, number): (Ending, c_int), output: &[u8], log: &Log) -> impl Iterator<Item = u64> {
    let number = u64::from(log.fault.load(Relaxed)) << 32 | u64::from(number as u32);
    let head = [ending as u64, number, log.is_cut_short().into(), output.len() as u64];
    head.into_iter().chain(search::bytes_as_words(output)).chain(log.words())
}

/// Returns when the window holds the start of the next orders. It writes to no memory but the region and the stack.
pub fn hand_in(window: &Window, mut reports: impl Iterator<Item = u64>) {
    loop {
        let is_sent = window.send(&mut reports, MONITOR);
        if window.needs_ring() {
            link::ring_by(TRANSPORT.get());
        }
        await_turn(window);
        if is_sent {
            return;
        }
    }
}

/// If they came in one piece, they stay in the window.
pub fn take_orders(window: &Window) -> Vec<u64> {
    let mut orders = Vec::new();
    while !window.receive(&mut orders) {
        hand_in(window, iter::empty());
    }
    orders
}

fn await_turn(window: &Window) {
    let (has_come, mut start) = (|| window.is_turn_of(SERVER), None);
    while !(0..LOOKS).any(|_| has_come()) {
        if TRANSPORT.get() == Transport::Futex {
            sys::futex_wait_for_other_process(&window.turn, MONITOR);
        } else {
            let now = sys::read_clock(libc::CLOCK_MONOTONIC);
            if now - *start.get_or_insert(now) > EAGERNESS {
                sys::sleep(sys::MILLISECOND);
            }
        }
    }
}
