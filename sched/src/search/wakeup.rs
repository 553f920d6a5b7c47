//! Wakeup trees: the beginnings of executions that are still to be run from one state.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;

use hashbrown::HashMap;
use rustc_hash::FxBuildHasher;

use super::{Move, Step};
use crate::Thread;

/// After so many new steps, or as many as it kept, the stock drops those that no tree holds.
const FEWEST_BETWEEN_SWEEPS: usize = 1 << 12;

/// One copy of each planned step. The trees can hold millions, of which few differ.
#[derive(Default)]
pub struct Stock {
    /// By thread, ordinal and key.
    steps: HashMap<(Thread, u64, u64), Vec<Arc<Step>>, FxBuildHasher>,
    until_sweep: usize,
}

impl Stock {
    fn share(&mut self, step: &Step) -> Arc<Step> {
        if self.until_sweep == 0 {
            self.steps.values_mut().for_each(|alike| alike.retain(|it| Arc::strong_count(it) > 1));
            self.steps.retain(|_, alike| !alike.is_empty());
            self.until_sweep = self.steps.len().max(FEWEST_BETWEEN_SWEEPS);
        }
        let alike = self.steps.entry((step.thread, step.ordinal, step.key())).or_default();
        alike.iter().find(|it| ***it == *step).cloned().unwrap_or_else(|| {
            let new = Arc::new(step.clone());
            alike.push(new.clone());
            self.until_sweep -= 1;
            new
        })
    }
}

/// Branches are run from the front. A chain is one branch, so that no recursion is as deep as a run is long.
#[derive(Default)]
pub struct Tree(VecDeque<Branch>);

struct Branch {
    /// Never empty.
    chain: VecDeque<Arc<Step>>,
    rest: Tree,
}

/// Whether some execution that begins with `sequence` is equivalent to one that begins with `first`. If so,
/// gives the place of `first` in the sequence, or the sequence's length if it has none.
pub fn could_begin_with(sequence: &[&Step], first: &Step) -> Option<usize> {
    let place = sequence.iter().position(|step| step.thread == first.thread).unwrap_or(sequence.len());
    let step = sequence.get(place).copied().unwrap_or(first);
    sequence[..place].iter().all(|earlier| !step.depends_on(earlier)).then_some(place)
}

impl Tree {
    /// Adds `sequence`, unless a branch will lead to it anyway. Gives how many steps that took.
    pub fn insert(&mut self, mut sequence: Vec<&Step>, stock: &mut Stock) -> usize {
        let mut tree = self;
        while let Some(index) =
            tree.0.iter().position(|it| could_begin_with(&sequence, &it.chain[0]).is_some())
        {
            let branch = &mut tree.0[index];
            let mut shared = 0;
            while let Some(place) =
                branch.chain.get(shared).and_then(|step| could_begin_with(&sequence, step))
            {
                if place < sequence.len() {
                    sequence.remove(place);
                }
                shared += 1;
            }
            // All that follows a leaf will be covered, provided that the leaf wakes whom it was meant to.
            let is_leaf = shared == branch.chain.len() && branch.rest.0.is_empty();
            if sequence.is_empty() || (is_leaf && !branch.chain[shared - 1].is_guess) {
                return 0;
            }
            if shared < branch.chain.len() {
                let tail =
                    Branch { chain: branch.chain.split_off(shared), rest: core::mem::take(&mut branch.rest) };
                branch.rest.0.push_back(tail);
            }
            tree = &mut branch.rest;
        }
        tree.0.push_back(Branch {
            chain: sequence.iter().map(|step| stock.share(step)).collect(),
            rest: Self::default(),
        });
        sequence.len()
    }

    /// Takes off the first branch: its first step, and what follows that.
    pub fn take_first(&mut self) -> Option<(Step, Self)> {
        let mut branch = self.0.pop_front()?;
        let step = Arc::unwrap_or_clone(branch.chain.pop_front()?);
        Some((step, if branch.chain.is_empty() { branch.rest } else { Self([branch].into()) }))
    }

    pub fn size(&self) -> usize {
        self.0.iter().map(|branch| branch.chain.len() + branch.rest.size()).sum()
    }

    /// Adds `path` followed by each leaf's own path to `found`, until there are `most`.
    pub fn leaves(&self, path: &mut Vec<Move>, found: &mut Vec<Vec<Move>>, most: usize) {
        let length = path.len();
        for branch in &self.0 {
            if found.len() >= most {
                break;
            }
            path.extend(branch.chain.iter().map(|step| Move::from(&**step)));
            if branch.rest.0.is_empty() {
                found.push(path.clone());
            }
            branch.rest.leaves(path, found, most);
            path.truncate(length);
        }
    }
}
