//! Figure 1 of the QiThread paper, played on the engine: pbzip2's producer (thread 1) and two consumers.

#![cfg(test)]

use irs_sched::engine::{Engine, Object, State, Wait, WaitKind};
use irs_sched::policy::{Choice, Deed, Want};
use irs_sched::{Kind, Rng, Stamp, Thread};

const MUTEX: Object = Object::At(1);
const CONDITION: Object = Object::At(2);

#[derive(Clone, Copy, PartialEq)]
enum Next {
    Create,
    Begin,
    Lock,
    Wait,
    Resume,
    Unlock,
    Signal,
}

struct Program {
    engine: Engine,
    next: [Next; 4],
    is_locked: bool,
    queued: usize,
    turns: Vec<String>,
    /// Who took each block.
    takers: Vec<Thread>,
}

impl Program {
    /// `timing` decides which thread moves first.
    fn play(policy: Choice, timing: u64, turns: usize) -> Self {
        let next = [Next::Create, Next::Create, Next::Begin, Next::Begin];
        let mut program = Self {
            engine: Engine::default(),
            next,
            is_locked: false,
            queued: 0,
            turns: vec![],
            takers: vec![],
        };
        program.engine.add_thread();
        program.engine.set_policy(policy.build(0, false));
        let mut timing = Rng::new(timing);
        while program.turns.len() < turns {
            let states = program.engine.live().map(|thread| (thread, program.engine.state(thread)));
            let can_move: Vec<_> =
                states.filter(|it| matches!(it.1, State::Running | State::HasTurn)).collect();
            let (thread, state) = can_move[timing.below(can_move.len() as u64) as usize];
            match (state, program.next[thread as usize]) {
                (State::HasTurn, _) => {
                    let what = program.take_turn(thread);
                    program.turns.push(format!("{thread} {what}"));
                }
                (_, Next::Begin) => program.next[thread as usize] = Next::Lock,
                (_, Next::Create) => program.engine.request(thread, Want::Turn(Kind::Create), 0),
                _ => program.engine.request(thread, Want::Turn(Kind::Other), 0),
            }
        }
        program
    }

    fn take_turn(&mut self, thread: Thread) -> &'static str {
        let is_producer = thread == 1;
        let (what, deed, next) = match self.next[thread as usize] {
            Next::Create if self.engine.add_thread() == 2 => ("create", Deed::Created, Next::Create),
            Next::Create => ("create", Deed::Created, Next::Lock),
            Next::Begin => ("begin", Deed::Other, Next::Lock),
            Next::Lock | Next::Resume if self.is_locked => {
                self.engine.block(thread, Wait::Retry(WaitKind::Mutex, MUTEX), None);
                return "lock blocks";
            }
            step @ (Next::Lock | Next::Resume) => {
                self.is_locked = true;
                let next = if is_producer || self.queued > 0 { Next::Unlock } else { Next::Wait };
                (if step == Next::Lock { "lock" } else { "wait returns" }, Deed::Locked, next)
            }
            Next::Wait => {
                self.unlock();
                self.engine.enqueue(CONDITION, thread, 1);
                self.engine.block(thread, Wait::Signal(WaitKind::Condition, CONDITION), None);
                self.next[thread as usize] = Next::Resume;
                return "wait blocks";
            }
            Next::Unlock => {
                self.queued = if is_producer { self.queued + 1 } else { self.queued - 1 };
                self.takers.extend((!is_producer).then_some(thread));
                self.unlock();
                ("unlock", Deed::Unlocked, if is_producer { Next::Signal } else { Next::Lock })
            }
            Next::Signal => {
                self.engine.signal(CONDITION, 1, 1, Stamp::default());
                ("signal", Deed::Signalled { more: self.engine.queue_length(CONDITION) > 0 }, Next::Lock)
            }
        };
        self.next[thread as usize] = next;
        self.engine.finish(thread, deed, 0);
        what
    }

    fn unlock(&mut self) {
        self.is_locked = false;
        self.engine.wake_retriers(MUTEX, 1);
    }
}

#[test]
fn round_robin_gives_the_turns_of_figure_1b() {
    let figure = "1 create, 2 begin, 1 create, 2 lock, 3 begin, 1 lock blocks, 2 wait blocks, 3 lock, 3 wait blocks, \
                  1 lock, 1 unlock, 1 signal, 2 wait returns, 1 lock blocks, 2 unlock, 1 lock, 2 lock blocks, \
                  1 unlock, 2 lock, 1 signal, 2 unlock, 3 wait returns, 1 lock blocks, 2 lock blocks, 3 wait blocks";
    let mut expected: Vec<_> = figure.split(", ").collect();
    assert_eq!(expected.len(), 25);
    // The figure leaves out a turn. The wait in turn 7 frees the mutex and so wakes the producer, which by
    // the paper's own wrappers tries again after turn 8, and finds that the second consumer has it.
    expected.insert(8, "1 lock blocks");
    for timing in 0..20 {
        assert_eq!(Program::play(Choice::RoundRobin, timing, expected.len()).turns, expected);
    }
}

#[test]
fn qithread_spreads_the_blocks_that_round_robin_gives_to_one_consumer() {
    let takers = |policy, timing| Program::play(policy, timing, 200).takers[..10].to_vec();
    assert_eq!(takers(Choice::RoundRobin, 0), [2; 10]);
    for timing in 0..20 {
        assert_eq!(takers(Choice::QITHREAD, timing), [2, 3].repeat(5));
    }
}
