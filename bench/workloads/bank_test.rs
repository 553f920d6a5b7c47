//! A Rust test with a few threads, which is sound and has many classes of schedule.

use std::sync::Mutex;
use std::thread;

#[test]
fn keeps_every_payment() {
    let balance = Mutex::new(0);
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..3).for_each(|_| *balance.lock().unwrap() += 100));
        }
    });
    assert_eq!(*balance.lock().unwrap(), 900);
}
