//! The thesis's programs, and the traces under which they are measured.

use std::fs;
use std::path::Path;

use irs_trace::{Constraint, Trace};
use irs_vmm::trace_file::TraceFile;

use crate::error::{Context, Result, wrong_result};
use crate::lab::trace_of;

/// In a long form, each thread waits once in so many rounds.
const PERIOD: u64 = 100;

pub struct Program {
    pub name: &'static str,
    pub source: &'static str,
    threads: u32,
    rounds: u64,
    /// The events of one round of a long form, in a thread that meets no other.
    round_events: u64,
    /// The sizes of the thesis's traces, densest first.
    sizes: &'static [usize],
    /// The constraints of a trace's entry, by its place.
    entry: fn(u64) -> Vec<Constraint>,
}

pub static PROGRAMS: [Program; 4] = [
    Program {
        name: "fibonacci",
        source: include_str!("../../../../examples/fibonacci.c"),
        threads: 2,
        rounds: 25,
        round_events: 3,
        sizes: &[98, 44, 24],
        entry: in_step,
    },
    Program {
        name: "lastzero",
        source: include_str!("../../../../examples/lastzero.c"),
        threads: 16,
        rounds: 1,
        round_events: 2,
        sizes: &[15, 12, 5, 1],
        entry: right_to_left,
    },
    Program {
        name: "indexer",
        source: include_str!("../../../../examples/indexer.c"),
        threads: 15,
        rounds: 1,
        round_events: 8,
        sizes: &[12, 8, 4, 3, 2, 1],
        entry: high_first,
    },
    Program {
        name: "philosophers",
        source: include_str!("../../../../examples/philosophers.c"),
        threads: 16,
        rounds: 10,
        round_events: 6,
        sizes: &[56, 24, 8],
        entry: meal_by_meal,
    },
];

fn wait(thread: u64, at: u64, after: u64, count: u64) -> Constraint {
    Constraint { thread: thread as u32, at, after: after as u32, count }
}

/// In each round both threads load before either stores, and store before either goes on.
fn in_step(place: u64) -> Vec<Constraint> {
    let (start, thread) = (place / 4 * 3, 1 + place % 2);
    let (at, count) = if place % 4 < 2 { (2, 1) } else { (3, 3) };
    vec![wait(thread, start + at, 3 - thread, start + count)]
}

/// An element is stored only after it has been loaded.
fn right_to_left(place: u64) -> Vec<Constraint> {
    let thread = 16 - place;
    vec![wait(thread, 1, thread % 16 + 1, 1)]
}

/// Threads 12 to 15 take their slots before threads 1 to 4, which want the same.
fn high_first(place: u64) -> Vec<Constraint> {
    let (thread, value) = (1 + place % 4, 1 + place / 4);
    vec![wait(thread, value, thread + 11, value)]
}

/// After each meal the even philosophers, and then the odd, wait until both neighbours have had it.
fn meal_by_meal(place: u64) -> Vec<Constraint> {
    let (events, thread) = (6 * (1 + place / 16), 2 * (place % 8) + 2 - place / 8 % 2);
    [thread % 16 + 1, (thread + 14) % 16 + 1].map(|neighbour| wait(thread, events, neighbour, events)).into()
}

/// A program with a trace.
pub struct Cell {
    pub name: String,
    pub program: &'static Program,
    pub rounds: u64,
    pub trace: Trace,
}

impl Program {
    fn cell(&'static self, label: &str, trace: Trace) -> Cell {
        Cell { name: format!("{}-{label}", self.name), program: self, rounds: self.rounds, trace }
    }

    /// With traces of the thesis's sizes, or with the files `NAME-*.vc` of `folder`. Densest first.
    pub fn cells(&'static self, folder: Option<&Path>) -> Result<Vec<Cell>> {
        let Some(folder) = folder else {
            let trace = |size| trace_of(self.threads, (0..size as u64).flat_map(self.entry));
            return self.sizes.iter().map(|&size| Ok(self.cell(&size.to_string(), trace(size)?))).collect();
        };
        let mut cells = Vec::new();
        for entry in fs::read_dir(folder).context(format!("list {}", folder.display()))?.flatten() {
            let file = entry.file_name().to_string_lossy().into_owned();
            if let Some(label) =
                file.strip_prefix(&format!("{}-", self.name)).and_then(|it| it.strip_suffix(".vc"))
            {
                cells.push(self.cell(label, TraceFile::load(&entry.path(), None)?.trace().clone()));
            }
        }
        cells.sort_by_key(|cell| (usize::MAX - cell.trace.constraints().len(), cell.name.clone()));
        Ok(cells)
    }

    /// About `events` events, in which no thread gets more than half a period ahead of the next.
    pub fn long_cell(&'static self, events: u64) -> Result<Cell> {
        let threads = u64::from(self.threads);
        let rounds = events / (threads * self.round_events);
        // The reader of lastzero may stop at its first load.
        let each = |thread| if self.name == "lastzero" && thread == 1 { 1 } else { self.round_events };
        let waits = (PERIOD..rounds).step_by(PERIOD as usize).flat_map(|round| {
            (1..=threads).map(move |thread| {
                let next = thread % threads + 1;
                wait(thread, round * each(thread), next, (round - PERIOD / 2) * each(next))
            })
        });
        Ok(Cell { rounds, ..self.cell("long", trace_of(self.threads, waits)?) })
    }
}

impl Cell {
    /// Whether the program has so few threads that a pass takes little time on any back end.
    pub fn is_brief(&self) -> bool {
        self.program.threads == 2
    }

    /// `order` has the thread of each of a run's first events.
    pub fn check_order(&self, order: &[u32]) -> Result<()> {
        let mut places = vec![Vec::new(); self.program.threads as usize + 1];
        for (place, &thread) in order.iter().enumerate() {
            places.get_mut(thread as usize).into_iter().for_each(|own| own.push(place));
        }
        let place = |thread: u32, event: u64| places.get(thread as usize)?.get(event as usize - 1);
        let is_broken = |it: &&Constraint| {
            place(it.thread, it.at + 1)
                .is_some_and(|own| place(it.after, it.count).is_none_or(|other| other > own))
        };
        match self.trace.constraints().iter().find(is_broken) {
            Some(broken) => Err(wrong_result(format!("that in {}, {broken},", self.name), "another order")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_traces_can_be_made_and_a_wrong_order_is_noticed() {
        for program in &PROGRAMS {
            assert_eq!(program.cells(None).unwrap().len(), program.sizes.len());
            assert!(!program.long_cell(20_000).unwrap().trace.constraints().is_empty());
        }
        let cell = &PROGRAMS[0].cells(None).unwrap()[0];
        assert_eq!(cell.trace.constraints().len(), 98);
        assert!(cell.check_order(&[1, 1, 2, 1, 2, 2, 1]).is_ok());
        assert!(cell.check_order(&[1, 1, 1, 2]).is_err());
    }
}
