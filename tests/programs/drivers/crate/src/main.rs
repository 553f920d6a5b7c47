use std::sync::{Condvar, Mutex};
use std::thread;

#[cfg(not(configured))]
compile_error!("the flags in .cargo/config.toml were dropped");

fn take_turns() -> u32 {
    let (turn, changed) = (&Mutex::new(0), &Condvar::new());
    thread::scope(|scope| {
        for mine in (0..4).rev() {
            scope.spawn(move || {
                *changed.wait_while(turn.lock().unwrap(), |turn| *turn != mine).unwrap() += 1;
                changed.notify_all();
            });
        }
    });
    *turn.lock().unwrap()
}

fn main() {
    println!("{} turns", take_turns());
}

#[test]
fn all_take_a_turn() {
    assert_eq!(take_turns(), 4);
}
