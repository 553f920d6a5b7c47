//! Wakeup trees: the beginnings of executions that are still to be run from one state.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::{Move, Step};

/// Branches are run from the front. A chain is one branch, so that no recursion is as deep as a run is long.
#[derive(Default)]
pub struct Tree(VecDeque<Branch>);

struct Branch {
    /// Never empty.
    chain: VecDeque<Step>,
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
    pub fn insert(&mut self, mut sequence: Vec<&Step>) -> usize {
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
        tree.0
            .push_back(Branch { chain: sequence.iter().copied().cloned().collect(), rest: Self::default() });
        sequence.len()
    }

    /// Takes off the first branch: its first step, and what follows that.
    pub fn take_first(&mut self) -> Option<(Step, Self)> {
        let mut branch = self.0.pop_front()?;
        let step = branch.chain.pop_front()?;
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
            path.extend(branch.chain.iter().map(Move::from));
            if branch.rest.0.is_empty() {
                found.push(path.clone());
            }
            branch.rest.leaves(path, found, most);
            path.truncate(length);
        }
    }
}
