//! Standard input, in pieces that depend only on what it says, at moments that depend only on the guest.
//!
//! The guest gets a piece when it has run out and asks for more, and its time stands still until that piece is whole.

use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use irs_trace::machine::MAX_PIECE;

use super::executor::Executor;
use super::{Stop, Verdict};
use crate::session::waker::wait_for;
use crate::session::{self, Ending, interrupt};

/// So many pieces are lines, so that a dialogue works. After that they are as large as can be, so that bulk is quick.
const LINES: usize = 1000;
/// Of what is kept for a recording, a second run or gdb.
const MAX_KEPT: usize = 256 << 20;
/// After this long we say what we are waiting for.
const PATIENCE: Duration = Duration::from_secs(3);
/// How many descriptors of one `poll` or `select` are looked at.
const MAX_WATCHED: usize = 64;

pub enum Source<'a> {
    /// `note` is told of a long wait. Unless `is_kept`, the run's outcome lacks the input.
    Stream { file: BorrowedFd<'a>, note: &'a dyn Fn(&str), is_kept: bool },
    /// An empty piece is the end. A replay that wants more than there is has left its recording.
    Pieces(&'a [Vec<u8>]),
}

/// The pieces in which the guest would get `input`.
pub fn cut(mut input: &[u8]) -> Vec<Vec<u8>> {
    let mut pieces = Vec::new();
    while pieces.last().is_none_or(|piece: &Vec<u8>| !piece.is_empty()) {
        let length = piece_length(input, pieces.len() < LINES).unwrap_or(input.len());
        pieces.push(input.split_off(..length).unwrap_or_default().into());
    }
    pieces
}

/// `None` if the piece is not yet whole.
fn piece_length(pending: &[u8], is_line: bool) -> Option<usize> {
    let line = pending.iter().take(MAX_PIECE).position(|&byte| is_line && byte == b'\n');
    line.map(|end| end + 1).or((pending.len() >= MAX_PIECE).then_some(MAX_PIECE))
}

pub struct Input<'a> {
    /// Those that the guest has had, if they are to be kept.
    pub given: Vec<Vec<u8>>,
    /// The program has found its input empty.
    pub is_wanted: bool,
    pub has_ended: bool,
    source: Source<'a>,
    pending: Vec<u8>,
    count: usize,
    kept_bytes: usize,
    /// What the pipe held when we last looked.
    unread: u64,
    /// What `/proc` calls the pipe.
    pipe: Option<Vec<u8>>,
}

impl<'a> Input<'a> {
    pub fn new(source: Source<'a>) -> Self {
        let given = Vec::new();
        Self {
            given,
            is_wanted: false,
            has_ended: false,
            source,
            pending: Vec::new(),
            count: 0,
            kept_bytes: 0,
            unread: 0,
            pipe: None,
        }
    }

    /// The program has tried to read. A read that takes the last bytes does not yet ask for more.
    pub fn notice_read(&mut self, executor: &mut Executor) -> Result<(), Stop> {
        let signal = executor.reserve(128);
        executor.queue(libc::SYS_read, &[executor.handles.input_reads, signal.address, signal.length as u64]);
        let was_empty = self.unread == 0;
        self.is_wanted |= self.is_empty(executor)? && was_empty;
        Ok(())
    }

    /// Whether there is room for a piece, and anybody who could read it.
    pub fn is_empty(&mut self, executor: &mut Executor) -> Result<bool, Stop> {
        if self.has_ended {
            return Ok(false);
        }
        let (pipe, unread) = (executor.handles.input, executor.put_words(&[0]));
        executor.queue(libc::SYS_ioctl, &[pipe, libc::FIONREAD, unread.address]);
        let errors = executor.put_words(&[pipe]);
        self.has_ended = executor.call(libc::SYS_poll, &[errors.address, 1, 0])? != Some(0);
        [self.unread] = executor.get_words(unread);
        Ok(self.unread == 0 && !self.has_ended)
    }

    pub fn give_piece(&mut self, executor: &mut Executor) -> Result<(), Stop> {
        let piece = match self.source {
            Source::Stream { file, note, .. } => self.read_piece(file, note, executor.deadline())?,
            Source::Pieces(pieces)
                if pieces.len() == self.count && std::mem::take(&mut executor.is_at_cut) =>
            {
                return Err(Ending::TimedOut);
            }
            Source::Pieces(pieces) => (pieces.get(self.count).cloned())
                .ok_or_else(|| Ending::Verdict(Verdict::Departed(executor.progress.departure())))?,
        };
        if piece.is_empty() {
            executor.queue(libc::SYS_close, &[executor.handles.input]);
        } else {
            let buffer = executor.put(&piece);
            executor.queue(libc::SYS_write, &[executor.handles.input, buffer.address, piece.len() as u64]);
        }
        (self.is_wanted, self.has_ended, self.unread) = (false, piece.is_empty(), piece.len() as u64);
        self.count += 1;
        if !matches!(self.source, Source::Stream { is_kept: false, .. }) {
            self.kept_bytes += piece.len();
            self.given.push(piece);
        }
        if self.kept_bytes > MAX_KEPT {
            let limit = format!(
                "--record, --verify and --gdb keep at most {} MiB of standard input; give the rest as a file, with --share",
                MAX_KEPT >> 20
            );
            return Err(session::Error::Host(io::Error::other(limit)).into());
        }
        Ok(())
    }

    fn read_piece(
        &mut self,
        file: BorrowedFd,
        note: &dyn Fn(&str),
        deadline: Option<Instant>,
    ) -> Result<Vec<u8>, Stop> {
        let interrupts = interrupt::watch().map_err(session::Error::Host)?.as_fd();
        let is_line = self.count < LINES || file.is_terminal();
        let mut patience = (!file.is_terminal()).then(|| Instant::now() + PATIENCE);
        loop {
            if let Some(length) = piece_length(&self.pending, is_line) {
                return Ok(self.pending.drain(..length).collect());
            }
            let [is_readable, _] =
                wait_for([Some(file), Some(interrupts)], patience.into_iter().chain(deadline).min())?;
            if let Some(signal) = interrupt::pending() {
                return Err(Ending::Interrupted(signal));
            } else if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Err(Ending::TimedOut);
            } else if patience.take_if(|patience| Instant::now() >= *patience).is_some() {
                let piece = if is_line { "a whole line" } else { "64 KiB more" };
                note(&format!("the guest stands still until standard input gives {piece}, or ends"));
            }
            let mut bytes = vec![0; MAX_PIECE];
            match is_readable.then(|| rustix::io::read(file, &mut bytes).map_err(io::Error::from)) {
                Some(Ok(length @ 1..)) => self.pending.extend(&bytes[..length]),
                Some(Err(error))
                    if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                Some(_) => return Ok(std::mem::take(&mut self.pending)),
                None => {}
            }
        }
    }

    /// Whether the thread is blocked until the pipe is readable. The pipe tells us of reads, but not of these waits.
    pub fn is_awaited_by(&mut self, executor: &mut Executor, thread: u32) -> Result<bool, Stop> {
        let (number, [first, second, _]) = executor.blocked_call(thread)?;
        let descriptors: Vec<u64> = match number {
            libc::SYS_splice | libc::SYS_tee => vec![first],
            libc::SYS_poll | libc::SYS_ppoll => {
                let entries = executor.read_memory(thread, first, (second as usize).min(MAX_WATCHED) * 8)?;
                let entries = entries.as_chunks().0.iter().map(|entry| u64::from_le_bytes(*entry));
                entries
                    .filter(|entry| entry >> 32 & libc::POLLIN as u64 != 0)
                    .map(|entry| entry & 0xffff_ffff)
                    .collect()
            }
            libc::SYS_select | libc::SYS_pselect6 => {
                let bits =
                    executor.read_memory(thread, second, (first as usize).min(MAX_WATCHED).div_ceil(8))?;
                (0..bits.len() as u64 * 8)
                    .filter(|bit| bits[*bit as usize / 8] >> (bit % 8) & 1 != 0)
                    .collect()
            }
            libc::SYS_epoll_wait | libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => {
                let entries = executor.read_text(&format!("/proc/{thread}/fdinfo/{first}"))?;
                let descriptor =
                    |line: &str| line.strip_prefix("tfd:")?.split_whitespace().next()?.parse().ok();
                let mut descriptors: Vec<_> = entries.lines().filter_map(descriptor).collect();
                descriptors.sort_unstable();
                descriptors
            }
            _ => return Ok(false),
        };
        let pipe = match &self.pipe {
            Some(pipe) => pipe,
            None => {
                self.pipe.insert(executor.read_link(&format!("/proc/self/fd/{}", executor.handles.input))?)
            }
        };
        for descriptor in descriptors.into_iter().take(MAX_WATCHED) {
            if executor.read_link(&format!("/proc/{thread}/fd/{descriptor}"))? == *pipe {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_comes_in_lines_at_first_and_then_in_bulk() {
        assert_eq!(cut(b"a\n\nb"), [&b"a\n"[..], b"\n", b"b", b""]);
        let lengths: Vec<_> = cut(&b"x\n".repeat(LINES + MAX_PIECE / 2 + 1)).iter().map(Vec::len).collect();
        assert_eq!(lengths[LINES - 1..], [2, MAX_PIECE, 2, 0]);
    }
}
