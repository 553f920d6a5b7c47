//! The agent's channel: a ring of frames in each direction.
//!
//! Each end keeps its own position privately and only publishes it, so whatever the other end writes
//! into the region can garble a frame but never move an access out of bounds.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::region;

/// The most bytes in one frame. The longest argument that Linux accepts fits.
pub const MAX_PAYLOAD: usize = 128 << 10;

const WORD: usize = size_of::<u64>();
const RING_WORDS: u64 = (1 << 20) / WORD as u64;
const HEADER_WORDS: u64 = 3;

/// What lies at [`region::CHANNEL`].
#[repr(C)]
pub struct Channel {
    to_agent: Ring,
    to_monitor: Ring,
}

const _: () = assert!(size_of::<Channel>() <= region::CHANNEL.end - region::CHANNEL.start);

#[repr(C, align(64))]
struct Ring {
    /// Words ever written and ever read.
    written: AtomicU64,
    read: AtomicU64,
    /// The writer found no room and wants to hear of some.
    starved: AtomicU32,
    /// The reader has been alerted and has not looked since.
    alerted: AtomicU32,
    words: [AtomicU64; RING_WORDS as usize],
}

impl Ring {
    fn word(&self, position: u64) -> &AtomicU64 {
        &self.words[(position % RING_WORDS) as usize]
    }
}

/// The form in which every [message](crate::message) travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub kind: u32,
    pub numbers: [u64; 2],
    pub bytes: &'a [u8],
}

/// The other end wrote something that is not a frame.
#[derive(Debug, PartialEq, Eq)]
pub struct Garbled;

/// One end of the channel.
pub struct Endpoint<'a> {
    outgoing: &'a Ring,
    incoming: &'a Ring,
    written: u64,
    read: u64,
    has_news: bool,
}

impl<'a> Endpoint<'a> {
    pub fn of_agent(channel: &'a Channel) -> Self {
        Self::new(&channel.to_monitor, &channel.to_agent)
    }

    pub fn of_monitor(channel: &'a Channel) -> Self {
        Self::new(&channel.to_agent, &channel.to_monitor)
    }

    fn new(outgoing: &'a Ring, incoming: &'a Ring) -> Self {
        Self { outgoing, incoming, written: 0, read: 0, has_news: false }
    }

    /// Whether a frame of any size fits. If not, the other end alerts this one when it has made room.
    pub fn has_room(&self) -> bool {
        let fits = || {
            let used = self.written.wrapping_sub(self.outgoing.read.load(SeqCst));
            used <= RING_WORDS - frame_words(MAX_PAYLOAD)
        };
        fits() || {
            self.outgoing.starved.store(1, SeqCst);
            fits()
        }
    }

    /// Sends a frame of at most [`MAX_PAYLOAD`] bytes, after [`Self::has_room`] has said yes.
    pub fn send<'f>(&mut self, frame: impl Into<Frame<'f>>) {
        let Frame { kind, numbers, bytes } = frame.into();
        debug_assert!(bytes.len() <= MAX_PAYLOAD);
        let (whole, rest) = bytes.as_chunks::<WORD>();
        let mut last = [0; WORD];
        last[..rest.len()].copy_from_slice(rest);

        let header = [u64::from(kind) << 32 | bytes.len() as u64, numbers[0], numbers[1]];
        let payload = whole.iter().chain((!rest.is_empty()).then_some(&last));
        header.into_iter().chain(payload.map(|word| u64::from_le_bytes(*word))).for_each(|word| {
            self.outgoing.word(self.written).store(word, Relaxed);
            self.written += 1;
        });
        self.outgoing.written.store(self.written, SeqCst);
        self.has_news = true;
    }

    /// Copies out the next frame, if there is one.
    pub fn receive<'b>(&mut self, buffer: &'b mut [u8; MAX_PAYLOAD]) -> Result<Option<Frame<'b>>, Garbled> {
        let available = self.incoming.written.load(SeqCst).wrapping_sub(self.read);
        if available == 0 {
            return Ok(None);
        }
        let word = |index| self.incoming.word(self.read + index).load(Relaxed);
        let (first, numbers) = (word(0), [word(1), word(2)]);
        let length = first as u32 as usize;
        if available > RING_WORDS || length > MAX_PAYLOAD || frame_words(length) > available {
            return Err(Garbled);
        }
        for (chunk, index) in buffer.as_chunks_mut().0.iter_mut().zip(HEADER_WORDS..frame_words(length)) {
            *chunk = word(index).to_le_bytes();
        }
        self.read += frame_words(length);
        self.incoming.read.store(self.read, SeqCst);
        self.has_news |= self.incoming.starved.swap(0, SeqCst) != 0;
        Ok(Some(Frame { kind: (first >> 32) as u32, numbers, bytes: &buffer[..length] }))
    }

    /// Whether the other end must now be alerted to what this one has sent or received. An alert is an
    /// exit or an interrupt, so there is at most one outstanding.
    pub fn must_alert(&mut self) -> bool {
        core::mem::take(&mut self.has_news) && self.outgoing.alerted.swap(1, SeqCst) == 0
    }

    /// Checks that nobody else has moved this end's positions, which would leave both ends waiting.
    pub fn check(&self) -> Result<(), Garbled> {
        let is_intact = self.outgoing.written.load(SeqCst) == self.written
            && self.incoming.read.load(SeqCst) == self.read
            && self.written.wrapping_sub(self.outgoing.read.load(SeqCst)) <= RING_WORDS;
        if is_intact { Ok(()) } else { Err(Garbled) }
    }

    /// Lets the other end alert this one again. Call it on waking, before looking at the rings.
    pub fn rearm(&self) {
        self.incoming.alerted.store(0, SeqCst);
    }
}

fn frame_words(payload: usize) -> u64 {
    HEADER_WORDS + payload.div_ceil(WORD) as u64
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::boxed::Box;
    use std::vec::Vec;

    use super::*;

    fn channel() -> Box<Channel> {
        let mut channel = Box::<Channel>::new_uninit();
        // SAFETY: the write covers exactly the box, and zeroes are valid atomics.
        unsafe {
            channel.as_mut_ptr().write_bytes(0, 1);
            channel.assume_init()
        }
    }

    #[test]
    fn frames_of_every_alignment_survive_the_wrap() {
        let channel = channel();
        let (mut agent, mut monitor) = (Endpoint::of_agent(&channel), Endpoint::of_monitor(&channel));
        let bytes: Vec<u8> = (0..MAX_PAYLOAD).map(|index| (index % 251) as u8).collect();
        let mut buffer = [0; MAX_PAYLOAD];
        for length in (0..20).chain(MAX_PAYLOAD - 20..=MAX_PAYLOAD) {
            let frame = Frame { kind: 7, numbers: [u64::MAX, length as u64], bytes: &bytes[..length] };
            assert!(agent.has_room());
            agent.send(frame);
            assert_eq!(monitor.receive(&mut buffer), Ok(Some(frame)));
            assert_eq!(monitor.receive(&mut buffer), Ok(None));
        }
    }

    #[test]
    fn alerts_are_neither_lost_nor_repeated() {
        let channel = channel();
        let (mut agent, mut monitor) = (Endpoint::of_agent(&channel), Endpoint::of_monitor(&channel));
        let mut buffer = [0; MAX_PAYLOAD];
        let mut alerts = 0;
        while agent.has_room() {
            agent.send(Frame { kind: 1, numbers: [0; 2], bytes: &buffer });
            alerts += u32::from(agent.must_alert());
        }
        assert_eq!(alerts, 1);

        monitor.rearm();
        monitor.receive(&mut buffer).unwrap();
        assert!(monitor.must_alert(), "the agent waits for room");
        agent.rearm();
        monitor.receive(&mut buffer).unwrap();
        assert!(!monitor.must_alert(), "the agent no longer waits");
        agent.send(Frame { kind: 1, numbers: [0; 2], bytes: &[] });
        assert!(agent.must_alert());
    }

    #[test]
    fn moved_positions_are_noticed() {
        for index in 0..3 {
            let channel = channel();
            let monitor = Endpoint::of_monitor(&channel);
            assert_eq!(monitor.check(), Ok(()));
            [&channel.to_agent.written, &channel.to_agent.read, &channel.to_monitor.read][index]
                .store(9, SeqCst);
            assert_eq!(monitor.check(), Err(Garbled));
        }
    }

    #[test]
    fn false_lengths_are_refused() {
        for (written, length) in [(1, 0), (3, 1), (u64::MAX, 0), (RING_WORDS, MAX_PAYLOAD as u64 + 1)] {
            let channel = channel();
            channel.to_monitor.written.store(written, SeqCst);
            channel.to_monitor.word(0).store(length, SeqCst);
            assert_eq!(Endpoint::of_monitor(&channel).receive(&mut [0; MAX_PAYLOAD]), Err(Garbled));
        }
    }
}
