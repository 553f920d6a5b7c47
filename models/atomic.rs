//! loom's atomics, of which one operation can be weakened.
//!
//! loom takes a sequentially consistent store for a mere release, so here a fence follows it, as on x86-64.

use std::cell::Cell;
pub use std::sync::atomic::Ordering;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release, SeqCst};

use loom::sync::atomic;

thread_local! {
    /// As in `AtomicU32::swap`. All of a model's threads run on the thread that checks it.
    pub static WEAKENED: Cell<&'static str> = const { Cell::new("") };
}

pub fn fence(order: Ordering) {
    atomic::fence(if WEAKENED.get() == "fence" { AcqRel } else { order });
}

macro_rules! operation {
    (store, $value:ty) => {
        pub fn store(&self, value: $value, order: Ordering) {
            let order = Self::ordering("store", order, if order == SeqCst { Release } else { Relaxed });
            self.0.store(value, order);
            if order == SeqCst {
                atomic::fence(SeqCst);
            }
        }
    };
    (load, $value:ty) => {
        pub fn load(&self, order: Ordering) -> $value {
            self.0.load(Self::ordering("load", order, Relaxed))
        }
    };
    (swap, $value:ty) => {
        pub fn swap(&self, value: $value, order: Ordering) -> $value {
            self.0.swap(value, Self::ordering("swap", order, Relaxed))
        }
    };
}

macro_rules! atomics {
    ($($name:ident($value:ty): $($operation:ident),*;)*) => {$(
        #[derive(Default)]
        pub struct $name(atomic::$name);

        impl $name {
            fn ordering(operation: &str, given: Ordering, weaker: Ordering) -> Ordering {
                if WEAKENED.get().split_once("::") == Some((stringify!($name), operation)) { weaker } else { given }
            }

            $(operation!($operation, $value);)*
        }
    )*};
}

atomics! {
    AtomicU8(u8): swap;
    AtomicU32(u32): load, store, swap;
    AtomicU64(u64): load, store;
}

impl AtomicU32 {
    pub fn compare_exchange(
        &self,
        old: u32,
        new: u32,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u32, u32> {
        self.0.compare_exchange(old, new, success, failure)
    }
}

impl AtomicU8 {
    pub fn fetch_update(
        &self,
        set: Ordering,
        get: Ordering,
        next: impl FnMut(u8) -> Option<u8>,
    ) -> Result<u8, u8> {
        let [set, get] = [set, get].map(|order| Self::ordering("fetch_update", order, Relaxed));
        self.0.fetch_update(set, get, next)
    }
}
