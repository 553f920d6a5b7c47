//! Optimal dynamic partial-order reduction (Abdulla, Aronis, Jonsson and Sagonas, JACM 2017).
//!
//! Each race of an execution gives a sequence that reverses it. The sequence goes into the wakeup tree of
//! the state before the race, unless a sleeping step shows that it has been covered. So each class of
//! equivalent executions is run once.
//!
//! A loop that counts its polls has a class for each count. So a first pass follows such loops for a few rounds only, and
//! if that left any out, the search starts again with more.

use alloc::vec::Vec;

use hashbrown::HashMap;
use rustc_hash::FxBuildHasher;

use super::wakeup::{Stock, Tree, could_begin_with};
use super::{History, Log, Move, Status, Step, Use, spin};
use crate::{Kind, Thread};

/// Steps beyond so many in an execution stay in their order. The search gives up on wakeup trees that hold more than that.
const LONGEST_EXECUTION: usize = 20_000;
const MOST_PLANNED: usize = 2_000_000;
/// For how many rounds each pass follows a loop that polls.
const ROUNDS_BY_PASS: [u32; 4] = [3, 12, 48, 192];

/// The state before one step of the current execution.
#[derive(Default)]
struct Node {
    /// First steps from here whose executions have all been covered.
    asleep: Vec<Step>,
    planned: Tree,
    classes_before: u64,
}

impl Node {
    fn is_asleep(&self, step: &Step) -> bool {
        self.asleep.iter().any(|sleeper| sleeper.thread == step.thread)
    }
}

/// What the search has left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gaps {
    /// More rounds of loops that changed nothing.
    pub spins: bool,
    /// Timeouts that come while something else can run.
    pub timeouts: bool,
    /// It left schedules out for want of room.
    pub too_large: bool,
    /// The step at which the program did not do as it had done before.
    pub unrepeatable: Option<usize>,
}

/// All executions that begin with `steps` have been covered. `classes` of them were new.
pub struct Subtree {
    pub steps: Vec<Step>,
    pub classes: u64,
}

#[derive(Default)]
pub struct Dpor {
    /// The next execution's prefix, and the state before each of its steps.
    path: Vec<Step>,
    nodes: Vec<Node>,
    /// How much of the path has been run before.
    known: usize,
    planned: usize,
    stock: Stock,
    is_over: bool,
    /// Whether a planned step has done other than was guessed. Threads can then stay asleep for longer than
    /// the optimal algorithm allows, so a sleeper covers only the sequences that it is part of.
    has_misguessed: bool,
    pass: usize,
    /// Whether this pass has left out further rounds of a loop.
    has_cut_loop: bool,
    pub classes: u64,
    pub gaps: Gaps,
}

impl Dpor {
    /// The prefix that must be run next, and then up to `most - 1` that will be needed later.
    pub fn upcoming(&self, most: usize) -> Vec<Vec<Move>> {
        if self.is_over {
            return Vec::new();
        }
        let mut path: Vec<_> = self.path.iter().map(Move::from).collect();
        let mut found = alloc::vec![path.clone()];
        for (depth, node) in self.nodes.iter().enumerate().rev() {
            if found.len() >= most {
                break;
            }
            path.truncate(depth);
            node.planned.leaves(&mut path, &mut found, most);
        }
        found
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    pub fn is_complete(&self) -> bool {
        self.is_over && !self.gaps.too_large && self.gaps.unrepeatable.is_none() && !self.has_cut_loop
    }

    /// The number of rounds up to which loops that count their polls are being followed, if some have had more.
    pub fn loop_limit(&self) -> Option<u32> {
        (self.has_cut_loop || (self.pass > 0 && !self.is_over)).then_some(ROUNDS_BY_PASS[self.pass])
    }

    /// Takes in the execution of the first upcoming prefix. Gives the largest subtree that this completes.
    pub fn absorb(&mut self, log: &Log) -> Option<Subtree> {
        let subtree = if log.steps.len() > LONGEST_EXECUTION {
            self.gaps.too_large = true;
            let mut start = Log::default();
            log.steps[..LONGEST_EXECUTION].iter().for_each(|step| start.push(step.clone()));
            self.absorb_whole(&start)
        } else {
            self.absorb_whole(log)
        };
        let is_covered = !self.gaps.too_large && !self.has_cut_loop;
        let has_finished = self.is_over && self.gaps.unrepeatable.is_none() && self.planned <= MOST_PLANNED;
        if has_finished && self.has_cut_loop && self.pass + 1 < ROUNDS_BY_PASS.len() {
            *self = Self { pass: self.pass + 1, gaps: self.gaps, ..Self::default() };
        }
        subtree.filter(|_| is_covered)
    }

    fn absorb_whole(&mut self, log: &Log) -> Option<Subtree> {
        let pairs = || self.path.iter().zip(&log.steps);
        let repeated = pairs().take_while(|(old, new)| old.is_repeated_by(new)).count();
        let followed = pairs().take_while(|(wanted, step)| wanted.thread == step.thread).count();
        let is_misguess = |(planned, step): (&Step, &Step)| {
            let changes = |step: &Step| step.touches.iter().any(|touch| touch.how.changes());
            planned.is_guess && (planned.status == Status::Untried || changes(planned) != changes(step))
        };
        self.has_misguessed |= followed < self.path.len() || pairs().any(is_misguess);
        self.gaps.unrepeatable = (repeated < self.known).then_some(repeated);
        if self.gaps.unrepeatable.is_some() {
            self.is_over = true;
            return None;
        }
        if followed == self.path.len() {
            match self.adopt(&log.steps) {
                None => self.classes += 1,
                Some(depth) => self.plan_others(depth, log),
            }
            self.reverse_races(&log.steps, log.unfinished());
        } else {
            // A step that had never been tried could not go. What it waited for is news all the same.
            let refused = self.path[followed].clone();
            self.drop_nodes(followed + 1);
            self.adopt(&log.steps[..followed]);
            let attempts =
                log.attempts.iter().filter(|(at, step)| (*at, step.thread) == (followed, refused.thread));
            self.path.push(Step { status: Status::Untried, ..refused });
            self.reverse_races(&log.steps[..followed], attempts.map(|(_, step)| step));
        }
        if self.planned > MOST_PLANNED {
            self.is_over = true;
            return None;
        }
        self.backtrack()
    }

    fn drop_nodes(&mut self, kept: usize) {
        self.planned -= self.nodes.drain(kept..).map(|node| node.planned.size()).sum::<usize>();
    }

    /// Makes `steps` the path. Gives the first of them that was asleep. If none was, their class is new.
    fn adopt(&mut self, steps: &[Step]) -> Option<usize> {
        self.path.truncate(self.known);
        self.path.extend_from_slice(&steps[self.known..]);
        while self.nodes.len() < steps.len() {
            self.nodes.push(Node { classes_before: self.classes, ..Node::default() });
        }
        for depth in self.known + 1..self.nodes.len() {
            let still = self.nodes[depth - 1].asleep.iter().filter(|it| !steps[depth - 1].depends_on(it));
            self.nodes[depth].asleep = still.cloned().collect();
        }
        self.nodes.iter().zip(steps).position(|(node, step)| node.is_asleep(step))
    }

    /// A moved step did less than it might have, and left a thread asleep that then ran at `depth`. The
    /// execution should have gone on with one that was awake.
    fn plan_others(&mut self, depth: usize, log: &Log) {
        let node = &mut self.nodes[depth];
        for step in log.steps[depth..].iter().chain(log.unfinished()) {
            if !node.is_asleep(step) {
                let unknown = Step { status: Status::Untried, is_guess: true, ..step.clone() };
                self.planned += node.planned.insert([&unknown].into(), &mut self.stock);
            }
        }
    }

    fn reverse_races<'a>(&mut self, steps: &'a [Step], unfinished: impl Iterator<Item = &'a Step>) {
        let (history, mut polls) = (History::new(steps), Polls::for_steps(steps.len()));
        for (index, late) in steps.iter().enumerate().chain(unfinished.map(|step| (steps.len(), step))) {
            self.gaps.timeouts |= late.status == Status::TimedOut;
            let rounds = polls.count(late);
            for race in history.races(index, late) {
                if late.status == Status::TimedOut || steps[race].status == Status::TimedOut {
                    continue;
                }
                if late.spins {
                    self.gaps.spins = true;
                    continue;
                }
                if rounds >= ROUNDS_BY_PASS[self.pass] {
                    self.has_cut_loop = true;
                    continue;
                }
                let moved = moved_before(late, &steps[race]);
                let independent = (race + 1..steps.len()).filter(|&other| !history.precedes(race, other));
                let mut sequence = Vec::with_capacity(steps.len() - race);
                sequence.extend(independent.map(|other| &steps[other]).chain([&moved]));
                let node = &mut self.nodes[race];
                let covers = |place| place < sequence.len() || !self.has_misguessed;
                if !node.asleep.iter().any(|sleeper| could_begin_with(&sequence, sleeper).is_some_and(covers))
                {
                    self.planned += node.planned.insert(sequence, &mut self.stock);
                }
                if self.planned > MOST_PLANNED {
                    self.gaps.too_large = true;
                    return;
                }
            }
        }
    }

    /// Goes back to the last state that has something planned, and down its first branch.
    fn backtrack(&mut self) -> Option<Subtree> {
        let mut classes = 1;
        while let (Some(mut node), Some(taken)) = (self.nodes.pop(), self.path.pop()) {
            let done = taken.is_done().then(|| taken.clone());
            node.asleep.push(taken);
            while let Some((step, rest)) = node.planned.take_first() {
                self.planned -= 1;
                if node.is_asleep(&step) {
                    self.planned -= rest.size();
                    continue;
                }
                let steps = done.map(|done| self.path.iter().cloned().chain([done]).collect());
                self.descend(node, step, rest);
                return steps.map(|steps| Subtree { steps, classes });
            }
            classes = self.classes - node.classes_before;
        }
        self.is_over = true;
        Some(Subtree { steps: Vec::new(), classes: self.classes })
    }

    fn descend(&mut self, node: Node, step: Step, mut planned: Tree) {
        self.known = self.path.len();
        self.nodes.push(node);
        self.path.push(step);
        while let Some((step, rest)) = planned.take_first() {
            self.planned -= 1;
            self.nodes.push(Node { asleep: Vec::new(), planned, classes_before: self.classes });
            self.path.push(step);
            planned = rest;
        }
    }
}

/// What a step becomes when it goes before `race`. An atomic operation that changed nothing may then do so.
fn moved_before(step: &Step, race: &Step) -> Step {
    let mut moved = Step { is_guess: step.status == Status::Untried, ..step.clone() };
    if step.kind == Kind::AtomicWrite && race.touches.iter().any(|touch| touch.how.changes()) {
        moved.touches.iter_mut().for_each(|touch| touch.how = Use::Write);
        moved.is_guess = true;
    }
    moved
}

/// Counts the rounds of loops that look at memory which does not change.
#[derive(Default)]
struct Polls {
    /// How often each address has been changed.
    versions: HashMap<u64, u32, FxBuildHasher>,
    /// By thread and action: the version that it last saw, and in how many rounds.
    seen: HashMap<(Thread, u64), (u32, u32), FxBuildHasher>,
    /// The rounds of each thread's last look, unless it has changed memory since.
    latest: HashMap<Thread, u32, FxBuildHasher>,
}

impl Polls {
    fn for_steps(count: usize) -> Self {
        let mut polls = Self::default();
        polls.versions.reserve(count / 2);
        polls.seen.reserve(count);
        polls
    }

    /// Gives how many rounds came before `step`. One with no memory, such as a lock, belongs to its thread's last loop.
    fn count(&mut self, step: &Step) -> u32 {
        let latest = self.latest.entry(step.thread).or_default();
        let Some(touch) = step.touches.first().filter(|touch| touch.place.is_memory()) else {
            return *latest;
        };
        let version = self.versions.entry(spin::address_of(step)).or_default();
        let (seen, rounds) = self.seen.entry((step.thread, spin::action_of(step))).or_insert((*version, 0));
        let before = *rounds;
        if touch.how.changes() {
            (*version, *rounds) = (*version + 1, 0);
        } else {
            (*seen, *rounds) = (*version, if seen == version { before + 1 } else { 1 });
        }
        *latest = *rounds;
        before
    }
}
