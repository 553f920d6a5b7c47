//! The journal's encoding, and following its ticks.

#![cfg(test)]

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use irs_sched::engine::{Arrival, Engine, Reason, Shepherd, State};
use irs_sched::journal::{Action, Constraint, Entry, OutsideCall, Reply, Script, decode};
use irs_sched::policy::{Choice, Deed, Want};
use irs_sched::{Kind, Rng, Stamp, Thread};

#[test]
fn entries_survive_being_cut_anywhere() {
    let event = Stamp { thread: 300, count: u64::MAX };
    let reply = Reply::Returned(2);
    let entries = [
        Entry::Call(OutsideCall {
            thread: 2,
            number: 1 << 40,
            action: Action::Read,
            reply,
            data: b"ok".into(),
        }),
        Entry::Balked(7),
        Entry::Back(9, Arrival { thread: 3, reason: Reason::Expired }),
        Entry::Order(Constraint { thread: 1, at: 200, after: 2, count: 5 }),
        Entry::Wrote { event, descriptor: 2, length: 80 },
        Entry::Ticked(1000),
        Entry::Reached(event),
    ];
    let mut bytes = Vec::new();
    entries.iter().for_each(|entry| entry.encode(&mut bytes));
    for size in 1..=bytes.len() {
        let (mut unparsed, mut found) = (Vec::new(), Vec::new());
        for piece in bytes.chunks(size) {
            unparsed.extend(piece);
            decode(&mut unparsed, |entry| found.push(entry)).unwrap();
        }
        assert_eq!((&found[..], unparsed.len()), (&entries[..], 0));
    }
    assert!(decode(&mut vec![1, 0], drop).is_err(), "there is no thread 0");
    assert!(decode(&mut vec![0xff; 11], drop).is_err(), "a number is too long");
}

struct Scripted {
    script: Arc<Mutex<Script>>,
    is_following: bool,
}

impl Shepherd for Scripted {
    fn admit(&mut self, tick: u64, knocking: &[Arrival], _: bool) -> Vec<Arrival> {
        let mut script = self.script.lock().unwrap();
        if self.is_following {
            return script.arrivals(tick).unwrap_or_default();
        }
        knocking.iter().for_each(|&arrival| script.add(Entry::Back(tick, arrival)));
        script.add(Entry::Ticked(tick));
        knocking.into()
    }

    fn is_following(&self) -> bool {
        self.is_following
    }
}

/// The order of turns among three threads that go outside now and then, and come back as `timing` has it.
fn turns(policy: Choice, timing: u64, script: &Arc<Mutex<Script>>, is_following: bool) -> Vec<Thread> {
    let (mut engine, mut rng, mut order) = (Engine::default(), Rng::new(timing), Vec::new());
    let threads = [(); 3].map(|()| engine.add_thread());
    engine.set_policy(policy.build(0, false));
    engine.set_shepherd(Box::new(Scripted { script: script.clone(), is_following }));
    while order.len() < 200 {
        engine.tick_if_idle();
        let thread = threads[rng.next_u64() as usize % threads.len()];
        match engine.state(thread) {
            State::Running => engine.request(thread, Want::Turn(Kind::Io), 0),
            State::Outside => engine.knock(thread, Reason::Ready),
            State::HasTurn => {
                order.push(thread);
                if order.len() % 3 == 0 {
                    engine.go_outside(thread)
                } else {
                    engine.finish(thread, Deed::Other, 0)
                }
            }
            _ => {}
        }
    }
    order
}

#[test]
fn the_ticks_at_which_threads_came_back_decide_the_order() {
    for policy in [Choice::Lockstep, Choice::Serial, Choice::QITHREAD] {
        let mut orders = BTreeSet::new();
        for timing in 0..20 {
            let script = Arc::default();
            let first = turns(policy, timing, &script, false);
            assert_eq!(turns(policy, timing + 100, &script, true), first);
            orders.insert(first);
        }
        assert!(orders.len() > 1, "{policy}: timing had no say");
    }
}
