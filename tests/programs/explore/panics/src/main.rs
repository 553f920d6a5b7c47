//! Threads that panic, with destructors on the way. All that it prints depends on the schedule.

use std::sync::Mutex;
use std::{panic, thread};

static TOTAL: Mutex<u32> = Mutex::new(0);

struct Farewell(u32);

impl Drop for Farewell {
    fn drop(&mut self) {
        println!("{} goes, panicking: {}, poisoned: {}", self.0, thread::panicking(), TOTAL.lock().is_err());
    }
}

thread_local!(static LAST: Farewell = Farewell(0));

fn main() {
    // The usual message has the kernel's id for the thread.
    panic::set_hook(Box::new(|_| println!("{:?} panics", thread::current().name())));
    let work = |id: u32| {
        LAST.with(|_| ());
        let (_farewell, total) = (Farewell(id), TOTAL.lock());
        assert!(total.is_ok() && id == 1);
    };
    let spawn = |id: u32| thread::Builder::new().name(id.to_string()).spawn(move || work(id)).unwrap();
    println!("{:?}", [1, 2].map(spawn).map(|thread| thread.join().is_ok()));
}
