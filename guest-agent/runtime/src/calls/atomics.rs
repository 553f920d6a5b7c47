//! An atomic operation as an event.

use core::sync::atomic::Ordering::Relaxed;

use irs_sched::memory::{Atomic, MemoryOrder, Operation};
use irs_sched::{Kind, checksum};

use super::accesses;
use crate::core::guard::RuntimeGuard;
use crate::core::mode::{self, Needs};
use crate::core::shadow::Access;
use crate::core::thread;
use crate::link::points;
use crate::os::tls;

/// Makes `act`, which uses `place` alone, an event in an instrumented program. It is `seq_cst`, and sees the latest store.
#[inline(always)]
pub unsafe fn event<T, R>(kind: Kind, place: *const T, act: impl FnOnce() -> R) -> R {
    let operation = if kind == Kind::AtomicWrite { Operation::Update } else { Operation::Load };
    described(kind, place, act, |_| Atomic::latest(operation, MemoryOrder::SeqCst)).0
}

/// As [`event`], for one of the program's own. Gives too the older value that it is to read, if any.
#[inline(always)]
pub unsafe fn described<T, R>(
    kind: Kind,
    place: *const T,
    act: impl FnOnce() -> R,
    describe: impl FnOnce(&R) -> Atomic,
) -> (R, Option<u128>) {
    let Some(slot) = tls::slot() else {
        points::pass();
        return (act(), None);
    };
    // Each way makes its own. To copy one would read the flag as a word just after its store, which stalls.
    let access = || Access { address: place.addr(), size: size_of::<T>(), write: kind == Kind::AtomicWrite };
    if slot.ordered_atomics.load(Relaxed) != 0 {
        return in_turn(kind, access(), act, describe);
    }
    let code = checksum::code(kind, size_of::<T>());
    if !accesses::try_start(slot, code, &[access()]) {
        accesses::start_slowly(code, &[access()]);
    }
    let result = act();
    accesses::complete(slot);
    (result, None)
}

/// It is no event. A signal handler may make one while its thread is in the runtime.
pub fn compiler_fence() {
    for mode in mode::hooked(Needs::ATOMICS) {
        if let Some(me) = thread::current().filter(|me| !me.local().in_runtime.replace(true)) {
            mode.compiler_fence(me);
            me.local().in_runtime.set(false);
        }
    }
}

/// To a policy that orders only synchronisation, an atomic operation is synchronisation.
#[cold]
unsafe fn in_turn<R>(
    kind: Kind,
    access: Access,
    act: impl FnOnce() -> R,
    describe: impl FnOnce(&R) -> Atomic,
) -> (R, Option<u128>) {
    if access.size != 0 {
        // A bad pointer crashes here, and not with the scheduler locked.
        (access.address as *const u8).read_volatile();
    }
    match RuntimeGuard::enter() {
        Some(mut runtime) => runtime.atomic(kind, access, act, describe),
        None => (act(), None),
    }
}
