//! The runtime's own locks.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{spin, sys};

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

/// With a stand-in for the kernel there is one thread, and no handler of the program's runs. Under emulation it is then
/// worth sparing the atomic instructions.
#[inline(always)]
fn is_alone() -> bool {
    sys::STAND_IN.get().is_some()
}

pub struct Mutex<T> {
    state: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lets one thread at a time reach the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

pub struct MutexGuard<T: 'static>(&'static Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self { state: AtomicU32::new(FREE), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn lock(&'static self) -> MutexGuard<T> {
        if !self.try_take() {
            self.contend();
        }
        MutexGuard(self)
    }

    pub fn try_lock(&'static self) -> Option<MutexGuard<T>> {
        self.try_take().then(|| MutexGuard(self))
    }

    #[inline]
    fn try_take(&self) -> bool {
        if is_alone() {
            return self.state.load(Relaxed) == FREE && (self.state.store(HELD, Relaxed), true).1;
        }
        self.state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn contend(&self) {
        if !spin::for_step(|| self.state.load(Relaxed) == FREE && self.try_take()) {
            while self.state.swap(CONTENDED, Acquire) != FREE {
                sys::futex_wait(&self.state, CONTENDED, None);
            }
        }
    }

    /// Takes the lock until [`Self::release_after_fork`], so that a child's copy of the value is whole.
    pub fn hold_for_fork(&'static self) {
        core::mem::forget(self.lock());
    }

    /// # Safety
    /// This thread must have called [`Self::hold_for_fork`], or be the only one in the child of a fork.
    pub unsafe fn release_after_fork(&'static self) {
        drop(MutexGuard(self));
    }
}

impl<T> Deref for MutexGuard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<T> {
    #[inline]
    fn drop(&mut self) {
        if is_alone() {
            self.0.state.store(FREE, Relaxed);
        } else if self.0.state.swap(FREE, Release) == CONTENDED {
            sys::futex_wake(&self.0.state);
        }
    }
}
