//! The cells of eight bytes on which an execution's threads meet, each with a list for an analysis to keep.
//!
//! Most of what a run touches is one thread's own, or is only read. A first pass sorts that out cheaply.

use alloc::vec::Vec;

use hashbrown::HashMap;
use rustc_hash::FxBuildHasher;

use super::{Place, Step, Touch};
use crate::Thread;

/// Neighbouring cells share one look-up.
const BLOCK: u64 = 16;

const SHARED: u8 = 1;
const CHANGED: u8 = 2;
const OF_INTEREST: u8 = 4;
const KEPT: u8 = SHARED | CHANGED | OF_INTEREST;

#[derive(Clone, Copy, Default)]
struct Cell {
    /// The first to touch it, or 0.
    thread: Thread,
    marks: u8,
    /// Once it is kept.
    list: u32,
}

pub struct Cells<T> {
    blocks: HashMap<u64, usize, FxBuildHasher>,
    cells: Vec<[Cell; BLOCK as usize]>,
    lists: Vec<Vec<T>>,
}

impl<T> Cells<T> {
    /// Keeps the cells that two threads touch, that one changes, and that have a touch of interest.
    pub fn of(steps: &[Step], is_of_interest: impl Fn(&Step, &Touch) -> bool) -> Self {
        let mut blocks = HashMap::with_capacity_and_hasher(steps.len() / 4, FxBuildHasher);
        let (mut cells, mut count, mut last) = (Vec::with_capacity(steps.len() / 4), 0, None);
        for (step, touch) in steps.iter().flat_map(|step| step.touches.iter().map(move |touch| (step, touch)))
        {
            let marks =
                u8::from(touch.how.changes()) * CHANGED + u8::from(is_of_interest(step, touch)) * OF_INTEREST;
            for (number, _) in touch.place.cells() {
                let block = match last {
                    Some((key, block)) if key == number / BLOCK => block,
                    _ => *blocks.entry(number / BLOCK).or_insert_with(|| {
                        cells.push([Cell::default(); BLOCK as usize]);
                        cells.len() - 1
                    }),
                };
                last = Some((number / BLOCK, block));
                let cell: &mut Cell = &mut cells[block][(number % BLOCK) as usize];
                if cell.marks != KEPT {
                    cell.thread = if cell.thread == 0 { step.thread } else { cell.thread };
                    cell.marks |= marks | (u8::from(cell.thread != step.thread) * SHARED);
                    cell.list = count;
                    count += u32::from(cell.marks == KEPT);
                }
            }
        }
        Self { blocks, cells, lists: (0..count).map(|_| Vec::new()).collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    /// Gives each kept cell that `place` lies in: a bit for every byte of the place's own, and the list.
    pub fn for_each_in(&mut self, place: Place, mut act: impl FnMut(u8, &mut Vec<T>)) {
        let mut last = None;
        for (number, bytes) in place.cells() {
            let block = match last {
                Some((key, block)) if key == number / BLOCK => block,
                _ => self.blocks.get(&(number / BLOCK)).copied(),
            };
            last = Some((number / BLOCK, block));
            let cell = block.map(|block| self.cells[block][(number % BLOCK) as usize]);
            if let Some(cell) = cell.filter(|cell| cell.marks == KEPT) {
                act(bytes, &mut self.lists[cell.list as usize]);
            }
        }
    }
}
