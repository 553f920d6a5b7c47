//! One event of an execution, and the words that carry it out of the program.

use alloc::vec::Vec;

use super::Chosen;
use crate::engine::Object;
use crate::memory::{Atomic, MemoryOrder, Operation};
use crate::{Kind, Stamp, Thread};

/// Longer accesses count as this long.
const LONGEST_ACCESS: u64 = 1 << 24;
/// No address has this bit, so objects and memory never overlap.
const OBJECT: u64 = 1 << 62;
/// The level of a touch that stands for a return address.
const FRAME: i16 = i16::MIN;
const NAMED: [Object; 7] = [
    Object::Births,
    Object::Clock,
    Object::Heap,
    Object::Output,
    Object::Io,
    Object::Random,
    Object::UnseenMemory,
];

/// Bytes of memory, or one of the engine's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    start: u64,
    size: u64,
}

impl Place {
    pub fn memory(address: u64, size: u64) -> Self {
        Self { start: address % OBJECT, size: size.min(LONGEST_ACCESS) }
    }

    /// Addresses below a page are free to stand for the named objects, and those up to 1 MiB for threads.
    pub fn object(object: Object) -> Self {
        let code = match object {
            Object::At(address) => address as u64,
            Object::Thread(thread) => 4096 + 8 * u64::from(thread),
            named => 8 * NAMED.iter().position(|&other| other == named).unwrap_or(NAMED.len()) as u64,
        };
        Self { start: OBJECT | code, size: 1 }
    }

    pub fn is_memory(self) -> bool {
        self.start < OBJECT
    }

    /// Where it is in the program, if anywhere.
    pub fn address(self) -> Option<u64> {
        Some(self.start % OBJECT).filter(|&address| self.is_memory() || address >= 1 << 20)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start.max(other.start) < (self.start + self.size).min(other.start + other.size)
    }

    /// The aligned groups of eight bytes that it lies in, each with a bit for every byte of its own.
    pub(super) fn cells(self) -> impl Iterator<Item = (u64, u8)> {
        let end = self.start + self.size;
        (self.start / 8..end.div_ceil(8)).map(move |cell| {
            let (first, last) = (self.start.saturating_sub(8 * cell), (end - 8 * cell).min(8));
            (cell, ((1_u32 << last) - (1 << first)) as u8)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Read,
    Write,
    /// Waits until nobody holds the lock, and takes it.
    Lock,
    /// Waits until nobody holds the lock alone, and shares it.
    Share,
    /// Waits until the semaphore is above zero, and lowers it.
    Take,
    /// Waits for the last write, as a join waits for an exit.
    Await,
    /// Passes on free memory. This orders the accesses to it, and the program cannot tell who went first.
    Recycle,
}

impl Use {
    const ALL: [Self; 7] =
        [Self::Read, Self::Write, Self::Lock, Self::Share, Self::Take, Self::Await, Self::Recycle];

    pub fn changes(self) -> bool {
        !matches!(self, Self::Read | Self::Await | Self::Recycle)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Touch {
    pub place: Place,
    pub how: Use,
    /// Before the step: a lock's holders, negative if one holds it alone, or a semaphore's value. For an atomic
    /// operation, its [`Atomic::code`].
    pub level: i16,
}

impl Touch {
    pub fn new(place: Place, how: Use) -> Self {
        Self { place, how, level: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done,
    /// It was done because nothing else could be.
    TimedOut,
    /// It was tried, and must wait.
    Blocked,
    /// The process ended before it was tried, so we do not know what it touches.
    Untried,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub thread: Thread,
    pub kind: Kind,
    pub status: Status,
    /// The trace's name for it. A marked program's synchronisation has none.
    pub event: Option<Stamp>,
    pub site: u64,
    /// The step that created or signalled the thread: its thread, and its place among that thread's steps.
    pub cause: Option<Stamp>,
    /// Its own place among its thread's steps, from 1.
    pub ordinal: u64,
    /// Whether it goes once more round a loop that has been changing nothing.
    pub spins: bool,
    /// Whether it is only planned, and may turn out to touch less than it says.
    pub is_guess: bool,
    pub touches: Vec<Touch>,
}

impl Step {
    pub fn new(thread: Thread, kind: Kind, touches: Vec<Touch>) -> Self {
        let status = Status::Done;
        Self {
            thread,
            kind,
            status,
            event: None,
            site: 0,
            cause: None,
            ordinal: 0,
            spins: false,
            is_guess: false,
            touches,
        }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.status, Status::Done | Status::TimedOut)
    }

    /// The name by which other steps know it as their cause.
    pub fn stamp(&self) -> Stamp {
        Stamp { thread: self.thread, count: self.ordinal }
    }

    /// What is known of it before it is made: the address that it accesses, or else its site.
    pub fn key(&self) -> u64 {
        let memory = self.touches.first().map(|touch| touch.place).filter(|place| place.is_memory());
        memory.and_then(Place::address).unwrap_or(self.site)
    }

    /// If it is an atomic operation: where, and what. One that names no order is `seq_cst`.
    pub fn atomic(&self) -> Option<(Place, Atomic)> {
        let operation = match self.kind {
            Kind::AtomicRead => Operation::Load,
            Kind::AtomicWrite => Operation::Update,
            _ => return None,
        };
        let touch = self.touches.first()?;
        Some((
            touch.place,
            Atomic::from_code(touch.level).unwrap_or(Atomic::new(operation, MemoryOrder::SeqCst)),
        ))
    }

    /// Adds return addresses. They travel as touches of no size.
    pub fn add_stack(&mut self, frames: impl Iterator<Item = u64>) {
        let frames =
            frames.map(|frame| Touch { place: Place::memory(frame, 0), how: Use::Read, level: FRAME });
        self.touches.extend(frames.take(usize::from(u8::MAX).saturating_sub(self.touches.len())));
    }

    /// Empty unless its [`Steering`](super::Steering) asked for one.
    pub fn stack(&self) -> impl Iterator<Item = u64> {
        self.touches.iter().filter(|touch| touch.level == FRAME).filter_map(|touch| touch.place.address())
    }

    pub fn is_repeated_by(&self, other: &Self) -> bool {
        (self.thread, self.kind, self.site) == (other.thread, other.kind, other.site)
    }

    /// Whether its order with every other step matters.
    pub(super) fn is_global(&self) -> bool {
        self.kind == Kind::End || matches!(self.status, Status::TimedOut | Status::Untried)
    }

    /// Whether the two cannot change places unnoticed.
    pub fn depends_on(&self, other: &Self) -> bool {
        let clash = |mine: &Touch, theirs: &Touch| {
            (mine.how.changes() || theirs.how.changes()) && mine.place.overlaps(theirs.place)
        };
        self.thread == other.thread
            || self.cause == Some(other.stamp())
            || self.is_global()
            || other.is_global()
            || self.touches.iter().any(|mine| other.touches.iter().any(|theirs| clash(mine, theirs)))
    }

    pub fn words(&self) -> impl Iterator<Item = u64> {
        let stamp = |stamp: Option<Stamp>| stamp.map_or(0, |it| it.count << 16 | u64::from(it.thread));
        let bytes = [self.kind as u8, self.status as u8, self.spins.into(), self.touches.len() as u8];
        let head = u64::from(self.thread) << 32 | u64::from(u32::from_le_bytes(bytes));
        let touches = self.touches.iter().flat_map(|Touch { place, how, level }| {
            [place.start, place.size << 32 | u64::from(*level as u16) << 16 | *how as u64]
        });
        [head, stamp(self.event), stamp(self.cause), self.site].into_iter().chain(touches)
    }

    fn read(words: &mut impl Iterator<Item = u64>) -> Option<Self> {
        let stamp =
            |word: u64| (word as u16 != 0).then(|| Stamp { thread: (word as u16).into(), count: word >> 16 });
        let [head, event, cause, site] = [words.next()?, words.next()?, words.next()?, words.next()?];
        let [kind, status, spins, touches] = (head as u32).to_le_bytes().map(usize::from);
        let (count, mut touches) = (touches, Vec::with_capacity(touches));
        for _ in 0..count {
            let (start, rest) = (words.next()?, words.next()?);
            let place = Place { start: start % (2 * OBJECT), size: (rest >> 32).min(LONGEST_ACCESS) };
            touches.push(Touch {
                place,
                how: *Use::ALL.get(usize::from(rest as u8))?,
                level: (rest >> 16) as i16,
            });
        }
        Some(Self {
            thread: Some((head >> 32) as Thread).filter(|it| (1..=irs_trace::MAX_THREADS).contains(it))?,
            kind: *Kind::ALL.get(kind.checked_sub(1)?)?,
            status: *[Status::Done, Status::TimedOut, Status::Blocked, Status::Untried].get(status)?,
            event: stamp(event).filter(|it| it.thread <= irs_trace::MAX_THREADS && it.count > 0),
            site,
            cause: stamp(cause),
            ordinal: 0,
            spins: spins != 0,
            is_guess: false,
            touches,
        })
    }
}

/// All that an execution did and tried.
#[derive(Clone, Debug, Default)]
pub struct Log {
    pub steps: Vec<Step>,
    /// What was not done, each with the number of steps before it.
    pub attempts: Vec<(usize, Step)>,
    pub choices: Vec<Chosen>,
    /// By thread: how many steps it has, and how many steps of all threads end with its last.
    progress: Vec<(u64, usize)>,
}

impl Log {
    /// Gives `None` if the words make no sense.
    pub fn read(words: &[u64]) -> Option<Self> {
        // Most steps have six words.
        let mut log = Self { steps: Vec::with_capacity(words.len() / 6), ..Self::default() };
        let mut words = words.iter().copied().peekable();
        while let Some(head) = words.peek() {
            match head >> 32 {
                0 => log.choices.push(Chosen::read([words.next()?, words.next()?, words.next()?])?),
                _ => log.push(Step::read(&mut words)?),
            }
        }
        Some(log)
    }

    pub fn push(&mut self, mut step: Step) {
        let thread = step.thread as usize;
        self.progress.resize(self.progress.len().max(thread + 1), (0, 0));
        step.ordinal = self.progress[thread].0 + 1;
        if step.is_done() {
            self.progress[thread] = (step.ordinal, self.steps.len() + 1);
            self.steps.push(step);
        } else {
            self.attempts.push((self.steps.len(), step));
        }
    }

    /// What threads were left waiting to do.
    pub fn unfinished(&self) -> impl Iterator<Item = &Step> {
        let is_last = |(before, step): &&(usize, Step)| self.progress[step.thread as usize].1 <= *before;
        self.attempts.iter().filter(is_last).map(|(_, step)| step)
    }
}
