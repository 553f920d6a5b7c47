//! Lock-free structures, each of which numbers the orders that it needs. Given a number, it makes that one relaxed.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};
use std::sync::atomic::{fence, AtomicUsize};
use std::thread;

#[derive(Clone, Copy)]
struct Weakened(u32);

impl Weakened {
    fn order(self, number: u32, needed: Ordering) -> Ordering {
        if self.0 == number { Relaxed } else { needed }
    }

    fn fence(self, number: u32, needed: Ordering) {
        if self.0 != number {
            fence(needed);
        }
    }
}

/// A reader must never accept half of an update.
fn seqlock(weak: Weakened) {
    let (version, pair) = (AtomicUsize::new(0), [AtomicUsize::new(0), AtomicUsize::new(0)]);
    thread::scope(|scope| {
        scope.spawn(|| {
            version.store(1, Relaxed);
            weak.fence(1, Release);
            pair.iter().for_each(|half| half.store(7, Relaxed));
            version.store(2, weak.order(2, Release));
        });
        scope.spawn(|| {
            let before = version.load(weak.order(3, Acquire));
            let (first, second) = (pair[0].load(Relaxed), pair[1].load(Relaxed));
            weak.fence(4, Acquire);
            assert!(before % 2 == 1 || version.load(Relaxed) != before || first == second);
        });
    });
}

/// One slot, which a producer and a consumer hand to and fro.
#[derive(Default)]
struct Ring {
    slot: UnsafeCell<usize>,
    written: AtomicUsize,
    taken: AtomicUsize,
}

// SAFETY: with the right orders, the counters give the slot to one thread at a time.
unsafe impl Sync for Ring {}

fn ring_buffer(weak: Weakened) {
    let ring = &Ring::default();
    thread::scope(|scope| {
        scope.spawn(move || {
            for item in 0..2 {
                while ring.taken.load(weak.order(1, Acquire)) != item {
                    thread::yield_now();
                }
                // SAFETY: the consumer has taken all earlier items.
                unsafe { *ring.slot.get() = item };
                ring.written.store(item + 1, weak.order(2, Release));
            }
        });
        scope.spawn(move || {
            for item in 0..2 {
                while ring.written.load(weak.order(3, Acquire)) == item {
                    thread::yield_now();
                }
                // SAFETY: the producer waits for the store below.
                assert_eq!(unsafe { *ring.slot.get() }, item);
                ring.taken.store(item + 1, weak.order(4, Release));
            }
        });
    });
}

fn main() {
    let words: Vec<_> = std::env::args().collect();
    let structure = if words[1] == "seqlock" { seqlock } else { ring_buffer };
    structure(Weakened(words[2].parse().unwrap()));
}
