//! One output stream of two replicas, made into one.
//!
//! A byte is released when both have produced it, or when the one that has not is gone. So whichever
//! survives has itself produced all that was ever released, and may go on in any way that it likes.

use std::collections::VecDeque;

use super::Side;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Open,
    Ended,
    Gone,
}

#[derive(Default)]
pub struct Comparison {
    released: u64,
    /// What each has produced beyond that. At least one is empty.
    leads: [VecDeque<u8>; 2],
    states: [State; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mismatch {
    /// From 0.
    pub offset: u64,
    /// The primary's and the secondary's. `None` is the end of the stream.
    pub bytes: [Option<u8>; 2],
}

impl Comparison {
    pub fn push(&mut self, side: Side, bytes: &[u8]) {
        if self.states[side as usize] == State::Open {
            self.leads[side as usize].extend(bytes);
        }
    }

    /// The replica's program has ended, and has no more to say.
    pub fn end(&mut self, side: Side) {
        if self.states[side as usize] == State::Open {
            self.states[side as usize] = State::Ended;
        }
    }

    /// The replica no longer counts, nor does anything that it alone has produced.
    pub fn abandon(&mut self, side: Side) {
        self.states[side as usize] = State::Gone;
        self.leads[side as usize].clear();
    }

    pub fn lead(&self, side: Side) -> usize {
        self.leads[side as usize].len()
    }

    pub fn released(&self) -> u64 {
        self.released
    }

    /// The bytes that may be written now, and the difference that follows them, if there is one.
    pub fn release(&mut self) -> (Vec<u8>, Option<Mismatch>) {
        let [primary, secondary] = self.leads.each_mut().map(|lead| &*lead.make_contiguous());
        let agreed = match self.states {
            [State::Gone, _] => secondary,
            [_, State::Gone] => primary,
            _ => &primary[..common_length(primary, secondary)],
        }
        .to_vec();
        self.leads.iter_mut().for_each(|lead| drop(lead.drain(..agreed.len().min(lead.len()))));
        self.released += agreed.len() as u64;

        let bytes = self.leads.each_ref().map(|lead| lead.front().copied());
        let is_known = |side: usize| bytes[side].is_some() || self.states[side] == State::Ended;
        let differs = is_known(0) && is_known(1) && bytes[0] != bytes[1];
        (agreed, differs.then_some(Mismatch { offset: self.released, bytes }))
    }
}

fn common_length(first: &[u8], second: &[u8]) -> usize {
    let shorter = first.len().min(second.len());
    if first[..shorter] == second[..shorter] {
        return shorter;
    }
    first.iter().zip(second).take_while(|(first, second)| first == second).count()
}

#[cfg(test)]
mod tests {
    use super::Side::{Primary, Secondary};
    use super::*;

    fn after(primary: &str, secondary: &str) -> Comparison {
        let mut comparison = Comparison::default();
        comparison.push(Primary, primary.as_bytes());
        comparison.push(Secondary, secondary.as_bytes());
        comparison
    }

    #[test]
    fn the_first_differing_byte_is_named_and_withheld() {
        let mismatch = Mismatch { offset: 2, bytes: [Some(b'c'), Some(b'x')] };
        assert_eq!(after("abcd", "abx").release(), (b"ab".into(), Some(mismatch)));
    }

    #[test]
    fn a_shorter_stream_differs_only_once_it_has_ended() {
        let mut comparison = after("a", "ab");
        assert_eq!(comparison.release(), (b"a".into(), None));
        comparison.end(Primary);
        assert_eq!(comparison.release().1, Some(Mismatch { offset: 1, bytes: [None, Some(b'b')] }));
    }

    #[test]
    fn a_survivor_need_not_agree_with_what_was_never_released() {
        let mut comparison = after("abc", "a");
        assert_eq!(comparison.release().0, b"a");
        comparison.abandon(Primary);
        comparison.push(Primary, b"d");
        comparison.push(Secondary, b"xy");
        assert_eq!(comparison.release(), (b"xy".into(), None));
    }
}
