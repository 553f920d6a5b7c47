//! DPOR against brute force, on seeded random programs in a small model of threads.

use std::collections::BTreeSet;

use irs_sched::engine::Object;
use irs_sched::search::{Dpor, History, Log, Place, Status, Step, Touch, Use};
use irs_sched::{Kind, Rng, Thread};

const VARIABLES: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Instruction {
    Store(usize, u64),
    /// Skips the next instruction unless the variable is 0.
    Test(usize),
    /// Swaps in the second value if the variable holds the first.
    Swap(usize, u64, u64),
    Lock(usize),
    Unlock(usize),
}

#[derive(Clone)]
struct Machine<'a> {
    program: &'a [Vec<Instruction>],
    next: Vec<usize>,
    memory: [u64; VARIABLES],
    held: [bool; 2],
    log: Log,
}

impl<'a> Machine<'a> {
    fn new(program: &'a [Vec<Instruction>]) -> Self {
        Self {
            program,
            next: vec![0; program.len()],
            memory: [0; VARIABLES],
            held: [false; 2],
            log: Log::default(),
        }
    }

    fn instruction(&self, thread: usize) -> Option<Instruction> {
        self.program[thread].get(self.next[thread]).copied()
    }

    fn ready(&self) -> Vec<usize> {
        let can_go = |instruction| !matches!(instruction, Instruction::Lock(lock) if self.held[lock]);
        (0..self.program.len()).filter(|&thread| self.instruction(thread).is_some_and(can_go)).collect()
    }

    /// Logs the thread's next step, or that it is blocked.
    fn step(&mut self, thread: usize) {
        let Some(instruction) = self.instruction(thread) else { return };
        let access = |variable: usize, how| Touch::new(Place::memory(8 * variable as u64, 8), how);
        let on_lock = |lock: usize, how, held: bool| Touch {
            place: Place::object(Object::At((1 << 20) + 8 * lock)),
            how,
            level: -i16::from(held),
        };
        let (mut advance, mut status) = (1, Status::Done);
        let (kind, touch) = match instruction {
            Instruction::Store(variable, value) => {
                self.memory[variable] = value;
                (Kind::Write, access(variable, Use::Write))
            }
            Instruction::Test(variable) => {
                let next = self.program[thread].get(self.next[thread] + 1);
                let may_skip = !matches!(next, Some(Instruction::Lock(_) | Instruction::Unlock(_)));
                advance += usize::from(may_skip && self.memory[variable] != 0);
                (Kind::Read, access(variable, Use::Read))
            }
            Instruction::Swap(variable, old, new) if self.memory[variable] == old => {
                self.memory[variable] = new;
                (Kind::AtomicWrite, access(variable, Use::Write))
            }
            Instruction::Swap(variable, ..) => (Kind::AtomicWrite, access(variable, Use::Read)),
            Instruction::Lock(lock) => {
                if std::mem::replace(&mut self.held[lock], true) {
                    (advance, status) = (0, Status::Blocked);
                }
                (Kind::Lock, on_lock(lock, Use::Lock, false))
            }
            Instruction::Unlock(lock) => {
                self.held[lock] = false;
                (Kind::Unlock, on_lock(lock, Use::Write, true))
            }
        };
        self.log.push(Step { status, ..Step::new(thread as Thread + 1, kind, vec![touch]) });
        self.next[thread] += advance;
    }

    fn class(&self) -> u64 {
        History::new(&self.log.steps).class()
    }

    fn every_class(&self, classes: &mut BTreeSet<u64>, seen: &mut BTreeSet<u64>) {
        let ready = self.ready();
        if ready.is_empty() {
            classes.insert(self.class());
        }
        for thread in ready {
            let mut next = self.clone();
            next.step(thread);
            // Equivalent beginnings have the same futures.
            if seen.insert(next.class()) {
                next.every_class(classes, seen);
            }
        }
    }
}

fn random_program(rng: &mut Rng, swaps: bool) -> Vec<Vec<Instruction>> {
    let thread = |rng: &mut Rng| {
        let mut code: Vec<_> = (0..=rng.below(3))
            .map(|_| match (rng.below(2 + u64::from(swaps)), rng.below(VARIABLES as u64) as usize) {
                (0, variable) => Instruction::Store(variable, rng.below(2)),
                (1, variable) => Instruction::Test(variable),
                (_, variable) => Instruction::Swap(variable, rng.below(2), 2),
            })
            .collect();
        let outer = rng.below(2) as usize;
        for lock in [outer, 1 - outer].into_iter().take(rng.below(3) as usize) {
            let start = rng.below(code.len() as u64) as usize;
            code.insert(start, Instruction::Lock(lock));
            code.push(Instruction::Unlock(lock));
        }
        code
    };
    (0..2 + rng.below(2)).map(|_| thread(rng)).collect()
}

/// The class of each execution that DPOR asks for, and how many of them it took to be new.
fn explore(program: &[Vec<Instruction>]) -> (Vec<u64>, u64) {
    let (mut dpor, mut classes) = (Dpor::default(), Vec::new());
    while let Some(prefix) = dpor.upcoming(1).pop() {
        let mut machine = Machine::new(program);
        prefix.iter().for_each(|next| machine.step(next.thread as usize - 1));
        while let Some(&thread) = machine.ready().first() {
            machine.step(thread);
        }
        (0..program.len()).for_each(|thread| machine.step(thread));
        classes.push(machine.class());
        dpor.absorb(&machine.log);
    }
    assert!(dpor.is_complete(), "{program:?}");
    (classes, dpor.classes)
}

#[test]
fn dpor_finds_the_classes_that_brute_force_does() {
    let mut most = 0;
    let seeds = if std::env::var_os("IRS_SOAK").is_some() { 20_000 } else { 600 };
    // In this one, a compare-and-swap that is moved fails again.
    for seed in [6_379].into_iter().chain(0..seeds) {
        let swaps = seed % 2 == 1;
        let program = random_program(&mut Rng::new(seed), swaps);
        let mut expected = BTreeSet::new();
        Machine::new(&program).every_class(&mut expected, &mut BTreeSet::new());
        let (runs, counted) = explore(&program);
        assert_eq!(BTreeSet::from_iter(runs.iter().copied()), expected, "seed {seed}: {program:?}");
        assert_eq!(counted, expected.len() as u64, "seed {seed}: {program:?}");
        // Whether a swap that has been moved will succeed is known only once it has been run.
        assert!(swaps || runs.len() == expected.len(), "seed {seed} ran a class twice: {program:?}");
        most = most.max(expected.len());
    }
    assert!(most > 100, "the programs are too simple");
}
