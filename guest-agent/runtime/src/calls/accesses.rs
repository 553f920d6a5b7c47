//! How an access starts: with a count, if nothing stands in its way, and else in the runtime.

use core::sync::atomic::Ordering::Relaxed;

use irs_abi::schedule::Slot;
use irs_sched::ownership::GRANULE_BITS;
use irs_sched::{Kind, Stamp, checksum};

use crate::core::guard::RuntimeGuard;
use crate::core::shadow::{self, Access};
use crate::core::{logical, ordering};
use crate::link::points;
use crate::os::tls;

/// The hooks of one structure copy are at most this many bytes of code apart.
const PAIR_DISTANCE: usize = 64;

/// Counts the event if nothing stands in its way.
#[inline(always)]
pub fn try_start(slot: &Slot, code: u32, accesses: &[Access]) -> bool {
    let count = slot.count.load(Relaxed);
    if count >= slot.stop.load(Relaxed) {
        return false;
    }
    if let Some(known) = ordering::known(slot) {
        let event = Stamp { thread: slot.thread.load(Relaxed), count: count + 1 };
        for access in accesses {
            let usable = if stays_in_granule(access.address, access.size) {
                shadow::try_use(access.address >> GRANULE_BITS, access.write, event, known)
            } else {
                try_use_all(*access, event, known)
            };
            if !usable {
                return false;
            }
        }
    }
    logical::count_event(slot, count, code);
    true
}

#[inline(never)]
fn try_use_all(access: Access, event: Stamp, known: &ordering::Known) -> bool {
    access.granules().all(|granule| shadow::try_use(granule, access.write, event, known))
}

#[cold]
pub fn start_slowly(code: u32, accesses: &[Access]) {
    if let Some(runtime) = RuntimeGuard::enter() {
        runtime.access(code, accesses);
    }
}

/// Completes an event whose end we can see, if anyone needs to know.
#[inline(always)]
pub fn complete(slot: &Slot) {
    if slot.count.load(Relaxed) >= slot.stop.load(Relaxed) {
        drop(RuntimeGuard::enter());
    }
}

#[inline(always)]
fn stays_in_granule(address: usize, size: usize) -> bool {
    size != 0 && size <= (1 << GRANULE_BITS) - address % (1 << GRANULE_BITS)
}

/// GCC copies a structure as: hook for the write, hook for the read, copy. So a read that comes hard upon
/// a write may yet have that write to make, and must keep its memory.
pub extern "C" fn read(address: usize, size: usize, site: usize) {
    let Some(slot) = tls::slot() else { return points::pass() };
    let (code, read) = (checksum::code(Kind::Read, size), Access { address, size, write: false });
    if try_start(slot, code, &[read]) {
        return;
    }
    let follows_write = slot.write_count.load(Relaxed) == slot.count.load(Relaxed)
        && site.wrapping_sub(slot.write_site.load(Relaxed) as usize) <= PAIR_DISTANCE;
    let write = Access { address: slot.write_address.load(Relaxed) as usize, size, write: true };
    // If it was a smaller write, this may reach into others' memory. To take that would make the schedule depend on which
    // reads come this way, and so on whether the run is recorded.
    let is_copy = follows_write && shadow::is_own(write);
    tls::set_site(site);
    start_slowly(code, &[read, write][..1 + usize::from(is_copy)]);
}

pub extern "C" fn write(address: usize, size: usize, site: usize) {
    let Some(slot) = tls::slot() else { return points::pass() };
    slot.write_address.store(address as u64, Relaxed);
    slot.write_site.store(site as u64, Relaxed);
    slot.write_count.store(slot.count.load(Relaxed) + 1, Relaxed);
    let (code, write) = (checksum::code(Kind::Write, size), [Access { address, size, write: true }]);
    if !try_start(slot, code, &write) {
        tls::set_site(site);
        start_slowly(code, &write);
    }
}
