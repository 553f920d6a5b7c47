//! Virtual time. It passes by fixed amounts for what the guest does, and by leaps while the guest only waits.

use super::board::{Board, Field, Interrupt, Word};

/// In nanoseconds. With a cost for each entry to the kernel, a time slice is a budget of entries.
pub const ENTRY: u64 = 2_000;
/// A yield or a spin: both are waits, which a dear kernel should not have to repeat often.
pub const YIELD: u64 = 50_000;
pub const RELAX: u64 = 1_000;
/// A hook or a mark.
const POINT: u64 = 10;
/// A thread that counts points enters the kernel at least this often.
const LONGEST_BUDGET: u64 = 10_000_000;
/// The clock stops here, after 290 years, which is as far as the kernel's goes.
const END: u64 = i64::MAX as u64;

pub struct Clock {
    board: Board,
    vcpus: usize,
    /// The owner's timers: when each is due, and whether it has been.
    alarms: [Option<u64>; 3],
    rung: [bool; 3],
    /// The points that the running thread was given.
    budget: u64,
}

impl Clock {
    pub fn new(board: Board, vcpus: usize) -> Self {
        Self { board, vcpus, alarms: [None; 3], rung: [false; 3], budget: 0 }
    }

    pub fn now(&self) -> u64 {
        self.board.get(Word::Now)
    }

    pub fn pass(&self, ns: u64) {
        self.board.set(Word::Now, self.now().saturating_add(ns).min(END));
    }

    /// `None` stops it.
    pub fn set_alarm(&mut self, index: usize, ns: Option<u64>) {
        (self.alarms[index], self.rung[index]) = (ns.map(|ns| self.now().saturating_add(ns)), false);
    }

    pub fn has_rung(&self) -> bool {
        self.rung.contains(&true)
    }

    pub fn take_rung(&mut self) -> [bool; 3] {
        std::mem::take(&mut self.rung)
    }

    /// Raises the timers that are due.
    pub fn expire(&mut self) {
        let now = self.now();
        for (alarm, rung) in self.alarms.iter_mut().zip(&mut self.rung) {
            *rung |= alarm.take_if(|due| *due <= now).is_some();
        }
        for vcpu in
            (0..self.vcpus).filter(|&vcpu| (1..=now).contains(&self.board.field(vcpu, Field::Deadline)))
        {
            self.board.set_field(vcpu, Field::Deadline, 0);
            self.board.raise(vcpu, Interrupt::Timer);
        }
    }

    /// Goes to the kernel's next timer, or on by `least` if that is further, but past none of the owner's alarms. The
    /// first of those ends time slices, and does not count.
    pub fn skip(&self, least: u64) {
        let now = self.now();
        let due = self.next_deadline().unwrap_or(0).max(now.saturating_add(least.max(RELAX)));
        self.pass(
            self.alarms[1..].iter().flatten().fold(due, |due, &alarm| due.min(alarm)).saturating_sub(now),
        );
    }

    pub fn has_alarm(&self) -> bool {
        self.alarms[1..].iter().any(Option::is_some)
    }

    /// Gives the thread that is about to run as many points as lead up to the next timer.
    pub fn give_budget(&mut self) {
        let next = self.alarms.into_iter().flatten().chain(self.next_deadline()).min().unwrap_or(END);
        self.budget = next.saturating_sub(self.now()).min(LONGEST_BUDGET) / POINT;
        self.board.set(Word::Budget, self.budget);
    }

    pub fn charge_points(&mut self) {
        let left =
            self.board.get(Word::Budget).cast_signed().clamp(0, self.budget.cast_signed()).cast_unsigned();
        self.pass((self.budget - left) * POINT);
        self.budget = left;
    }

    fn next_deadline(&self) -> Option<u64> {
        (0..self.vcpus).map(|vcpu| self.board.field(vcpu, Field::Deadline)).filter(|&due| due != 0).min()
    }
}
