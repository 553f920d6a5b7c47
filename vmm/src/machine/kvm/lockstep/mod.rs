//! Our own VMM as the deterministic machine: several vCPUs, of which one runs at a time.
//!
//! The processor is deterministic as long as nothing reaches it from outside. So the guest takes no interrupt and reads
//! no clock of the host's. Its kernel, by `images/lockstep.patch`, stops whenever it would return to a program, idle or
//! wait for another CPU, and only there do we switch vCPUs, move time on, and have it call its interrupt handlers.

mod board;
mod breakpoints;
mod clock;
mod guest;
mod marks;
mod pages;
mod processor;
mod snapshot;
mod spin;
mod threads;
mod trap;
mod turns;
mod vcpus;

use vm_memory::{Bytes, GuestAddress};

pub use self::breakpoints::{Breakpoints, Goal, Hit, Image};
pub use self::guest::Guest;
pub use self::snapshot::Snapshot;
pub use self::turns::Turns;
use super::layout::PAGE;
use super::memory;

/// Takes any bytes for the guest's board and page tables.
pub fn fuzz_memory(bytes: &[u8]) {
    let Ok(ram) = memory::allocate(16 * PAGE) else { return };
    let _ = ram.write(bytes, GuestAddress(0));
    board::Board::at(&ram, 0).map(|board| board.stop(0));
    let pages = pages::Pages { memory: &ram, cr3: 0 };
    pages.read_string(ram.read_obj(GuestAddress(PAGE - 8)).unwrap_or(0), 1 << 16);
    pages.hash_written(0, &mut blake3::Hasher::new());
}
