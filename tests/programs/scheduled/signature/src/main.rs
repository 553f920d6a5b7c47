//! Rust's concurrency, used so that the result shows the order of everything.

use std::collections::HashSet;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use rayon::prelude::*;

fn mix(a: u32, b: u32) -> u32 {
    (a ^ b >> 13).wrapping_mul(2654435761).wrapping_add(b)
}

fn main() {
    let (locked, atomic) = (Mutex::new(0), AtomicU32::new(0));
    let (finished, changed) = (Mutex::new(0), Condvar::new());
    let (sender, receiver) = mpsc::sync_channel(4);
    let received = thread::scope(|scope| {
        for id in 0..3 {
            let (sender, locked, atomic, finished, changed) = (sender.clone(), &locked, &atomic, &finished, &changed);
            scope.spawn(move || {
                for _ in 0..100 {
                    atomic.store(mix(atomic.load(Relaxed), id), Relaxed);
                    let mut value = locked.lock().unwrap();
                    *value = mix(*value, id);
                    drop(value);
                    sender.send(id).unwrap();
                }
                *finished.lock().unwrap() += 1;
                changed.notify_all();
                drop(changed.wait_while(finished.lock().unwrap(), |count| *count < 3));
            });
        }
        (0..300).fold(0, |sum, _| mix(sum, receiver.recv_timeout(Duration::from_secs(3600)).unwrap()))
    });

    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let stolen = pool.install(|| {
        (0..200_u32).into_par_iter().map(|item| mix(atomic.fetch_add(item, Relaxed), item)).reduce(|| 0, mix)
    });
    // The order of a hash set comes from the system's randomness.
    let hashed = (0..20).collect::<HashSet<u32>>().into_iter().fold(0, mix);
    println!("{:08x}", [received, stolen, hashed].into_iter().fold(locked.into_inner().unwrap(), mix));
}
