//! How a search hands orders to the runtime's fork server, and gets reports back.
//!
//! The two take turns at one window. A message longer than the window goes in pieces, and each piece but
//! the last is answered with an empty one. The server's first message is empty.
//!
//! A message is a list of [`frames`]. The server answers the first orders of one, as many as suits it, with a report each.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, fence};

use crate::region;

pub const WINDOW_WORDS: usize = (1 << 15) - 8;

/// The values of [`Window::turn`].
pub const SERVER: u32 = 0;
pub const MONITOR: u32 = 1;

/// A report begins with these words: an [`Ending`](crate::schedule::Ending), its number with any
/// [`Fault`](crate::heap::Fault) in the upper half, whether the log was cut short, and the bytes of output. The output follows, and then the log.
pub const REPORT_HEAD: usize = 4;
/// A report keeps the last so many bytes of output.
pub const OUTPUT_BYTES: usize = 1 << 16;
pub const LOG_WORDS: usize = 1 << 22;

/// In the first word of a report's frame: its threads were fibers.
pub const IN_FIBERS: u64 = 1 << 63;

/// Each frame is its length and then its words, which this gives with whether [`IN_FIBERS`] is set. It ends at one that is
/// not whole.
pub fn frames(message: &[u64]) -> impl Iterator<Item = (&[u64], bool)> {
    frames_by(message, |&word| word)
}

fn frames_by<T>(mut message: &[T], read: fn(&T) -> u64) -> impl Iterator<Item = (&[T], bool)> {
    core::iter::from_fn(move || {
        let (head, rest) = message.split_first().map(|(head, rest)| (read(head), rest))?;
        let frame;
        (frame, message) = rest.split_at_checked((head & !IN_FIBERS) as usize)?;
        Some((frame, head & IN_FIBERS != 0))
    })
}

pub fn bytes_as_words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(8).map(|bytes| bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)))
}

/// An order ends with these: bytes that its execution puts over the text of the program's arguments, and their count.
pub fn arguments_as_words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes_as_words(bytes).chain([bytes.len() as u64])
}

pub fn arguments_in(order: &[u64]) -> impl Iterator<Item = u8> {
    let (count, rest) = order.split_last().map_or((0, order), |(&count, rest)| (count as usize, rest));
    rest[rest.len().saturating_sub(count.div_ceil(8))..]
        .iter()
        .flat_map(|word| word.to_le_bytes())
        .take(count)
}

#[repr(C)]
pub struct Window {
    pub turn: AtomicU32,
    length: AtomicU32,
    is_last: AtomicU32,
    /// Non-zero while the monitor looks at the turn without being rung for.
    is_watched: AtomicU32,
    words: [AtomicU64; WINDOW_WORDS],
}

impl Window {
    /// Takes a piece off `words`, and gives the turn to `to`. Gives whether that was the last piece.
    pub fn send(&self, words: &mut impl Iterator<Item = u64>, to: u32) -> bool {
        let length = self.words.iter().zip(words).map(|(place, word)| place.store(word, Relaxed)).count();
        self.length.store(length as u32, Relaxed);
        self.is_last.store((length < WINDOW_WORDS).into(), Relaxed);
        self.turn.store(to, Release);
        length < WINDOW_WORDS
    }

    /// For the monitor, which must look at the turn once more after it has stopped watching.
    pub fn watch(&self, is_watched: bool) {
        self.is_watched.store(is_watched.into(), Relaxed);
        fence(SeqCst);
    }

    /// For the server, after it has sent.
    pub fn needs_ring(&self) -> bool {
        fence(SeqCst);
        self.is_watched.load(Relaxed) == 0
    }

    pub fn is_turn_of(&self, side: u32) -> bool {
        self.turn.load(Acquire) == side
    }

    /// The orders of a message that has come in one piece. Of a longer one there are none, since it has but one frame.
    pub fn orders(&self) -> impl Iterator<Item = &[AtomicU64]> {
        let length = if self.is_last.load(Relaxed) != 0 { self.length.load(Relaxed) as usize } else { 0 };
        frames_by(&self.words[..length.min(WINDOW_WORDS)], |word| word.load(Relaxed)).map(|(order, _)| order)
    }

    /// Adds the piece to `message`, and gives whether that is now whole.
    pub fn receive(&self, message: &mut impl Extend<u64>) -> bool {
        message.extend(self.words.iter().take(self.length.load(Relaxed) as usize).map(|it| it.load(Relaxed)));
        self.is_last.load(Relaxed) != 0
    }
}

const _: () = assert!(size_of::<Window>() <= region::SEARCH.end - region::SEARCH.start);
