//! Calls to the monitor that take none of the guest's time.

use std::arch::asm;
use std::fs::File;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use irs_abi::bell::{BELL_PORT, Bell};
use irs_abi::machine::{DOOR_PORTS, MAILBOX, Mailbox, SNAPSHOT_ADDRESS};

use crate::sys;
use crate::world::World;

pub struct Hypercalls {
    pub mailbox: &'static Mailbox,
    /// Readable when the channel has news. It stands in for the serial port, whose bytes come when the host likes.
    pub alerts: File,
    /// See [`Handles::stops`](irs_abi::machine::Handles::stops).
    pub(super) stops: File,
    made: AtomicUsize,
}

impl Hypercalls {
    /// Leaves the mailbox untouched: it is no part of a snapshot.
    pub(super) fn open(world: &World) -> io::Result<Self> {
        let words = super::map(&world.region, world.region_offset + MAILBOX as u64, size_of::<Mailbox>())?;
        // SAFETY: the mailbox is all atomics, and the mapping has its size.
        let mailbox = unsafe { &*words.as_ptr().cast() };
        Ok(Self { mailbox, alerts: sys::event_file()?, stops: sys::event_file()?, made: AtomicUsize::new(0) })
    }

    pub(super) fn count(&self) -> usize {
        self.made.load(SeqCst)
    }

    /// Both callers have the highest priority, so neither can come between the other's bell and door.
    pub fn call(&self, bell: Bell) {
        if super::is_in_lockstep() {
            ring(BELL_PORT, bell);
        } else {
            let door = DOOR_PORTS[self.made.fetch_add(1, SeqCst) % DOOR_PORTS.len()];
            // SAFETY: every x86-64 processor has this instruction.
            self.mailbox.instructions.store(unsafe { std::arch::x86_64::_rdtsc() }, SeqCst);
            [BELL_PORT, door].into_iter().for_each(|port| ring(port, bell));
        }
        if self.mailbox.alert.swap(0, SeqCst) != 0 {
            sys::raise_event(&self.alerts);
        }
    }

    /// The executor's tracees are the whole agent's, so it may be the relay that hears of a stop.
    pub fn report_stop(&self) {
        sys::raise_event(&self.stops);
    }
}

fn ring(port: u16, bell: Bell) {
    // SAFETY: the ports were granted when the VM was set up. The monitor writes only atomics.
    unsafe { asm!("out dx, al", in("dx") port, in("al") bell as u8, options(nostack)) };
}

/// In lockstep the monitor takes it at the first bell.
pub(super) fn ask_for_snapshot() {
    ring(BELL_PORT, Bell::Ready);
}

/// Runs the instruction at which the monitor has a breakpoint.
pub(super) fn pass_snapshot_point() -> io::Result<()> {
    const RETURN: u8 = 0xc3;
    let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: no mapping is replaced, and the new one holds a whole function by the time it is called.
    unsafe {
        let page = libc::mmap(SNAPSHOT_ADDRESS as _, 1, access, kind, -1, 0);
        if page == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        page.cast::<u8>().write_volatile(RETURN);
        std::mem::transmute::<*mut libc::c_void, extern "C" fn()>(page)();
    }
    Ok(())
}
