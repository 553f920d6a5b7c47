//! Our standard streams, shared by two replicas.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::Side;
use super::comparison::{Comparison, Mismatch};
use crate::session::{Streams, write_all};

/// With this much output that the other has yet to match, a replica's program blocks.
const LONGEST_LEAD: usize = 1 << 20;
const CHUNK: usize = 64 << 10;
const FOREGROUND_RECHECK: Duration = Duration::from_millis(100);

/// Our ends of one replica's streams.
pub struct Ends {
    pub input: PipeWriter,
    pub outputs: [PipeReader; 2],
}

/// With `one_output`, the replica's errors go down its output, and the second reader gets nothing.
pub fn pipes(one_output: bool) -> io::Result<(Streams, Ends)> {
    let ((input, feed), (first, output), (second, errors)) = (io::pipe()?, io::pipe()?, io::pipe()?);
    let errors = if one_output { output.try_clone()? } else { errors };
    let streams = Streams {
        input: input.into(),
        earlier_input: Default::default(),
        input_tap: None,
        output: output.into(),
        errors: errors.into(),
    };
    Ok((streams, Ends { input: feed, outputs: [first, second] }))
}

/// Copies `source` to both replicas, on a thread that may outlive them.
///
/// The secondary comes first: if it has no room, it is behind, and has all that it needs to catch up.
pub fn feed(source: OwnedFd, [primary, secondary]: [PipeWriter; 2]) {
    thread::spawn(move || {
        let (mut pipes, mut buffer) = (vec![secondary, primary], vec![0; CHUNK]);
        while !pipes.is_empty() {
            // The read finds out whether the wait went well.
            let _ = poll(&mut [PollFd::new(&source, PollFlags::IN)], None);
            // To read a terminal from the background would stop us.
            if rustix::termios::tcgetpgrp(&source).is_ok_and(|group| group != rustix::process::getpgrp()) {
                thread::sleep(FOREGROUND_RECHECK);
                continue;
            }
            match rustix::io::read(&source, &mut buffer[..]) {
                Err(Errno::INTR | Errno::AGAIN) => {}
                Ok(0) | Err(_) => return,
                Ok(length) => pipes.retain_mut(|pipe| pipe.write_all(&buffer[..length]).is_ok()),
            }
        }
    });
}

/// Why an outlet takes no more.
#[derive(Debug)]
pub enum Fault {
    Differs(Mismatch),
    Write(io::Error),
}

/// One of our output streams.
pub struct Outlet {
    file: OwnedFd,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    comparison: Comparison,
    /// What is released and not yet written.
    unwritten: Vec<u8>,
    is_writing: bool,
    fault: Option<Fault>,
    is_closed: bool,
}

impl Outlet {
    pub fn new(file: OwnedFd) -> Self {
        Self { file, state: Mutex::default(), changed: Condvar::new() }
    }

    /// Takes a replica's output until its pipe closes. `on_arrival` is told how much has come in all.
    pub fn take_from(&self, side: Side, mut pipe: PipeReader, on_arrival: impl Fn(u64)) {
        let (mut buffer, mut total) = (vec![0; CHUNK], 0);
        while let Ok(length @ 1..) = pipe.read(&mut buffer) {
            total += length as u64;
            on_arrival(total);
            self.update(|comparison| comparison.push(side, &buffer[..length]));
            let is_full = |state: &mut State| {
                !state.is_closed && state.comparison.lead(side).max(state.unwritten.len()) >= LONGEST_LEAD
            };
            drop(self.changed.wait_while(self.state(), is_full));
        }
    }

    /// Never waits for our reader.
    pub fn update(&self, change: impl FnOnce(&mut Comparison)) {
        let mut state = self.state();
        if !state.is_closed {
            change(&mut state.comparison);
            let (bytes, mismatch) = state.comparison.release();
            state.unwritten.extend(bytes);
            (state.fault, state.is_closed) = (mismatch.map(Fault::Differs), mismatch.is_some());
            self.changed.notify_all();
        }
    }

    /// Writes what is released, until the outlet is closed and empty.
    pub fn write_out(&self) {
        loop {
            let is_idle = |state: &mut State| state.unwritten.is_empty() && !state.is_closed;
            let mut state =
                self.changed.wait_while(self.state(), is_idle).unwrap_or_else(PoisonError::into_inner);
            let bytes = std::mem::take(&mut state.unwritten);
            state.is_writing = !bytes.is_empty();
            self.changed.notify_all();
            if !state.is_writing {
                return;
            }
            drop(state);
            let written = write_all(self.file.as_fd(), &bytes);
            let mut state = self.state();
            state.is_writing = false;
            if let Err(error) = written {
                state.fault.get_or_insert(Fault::Write(error));
                (state.is_closed, state.unwritten) = (true, Vec::new());
            }
        }
    }

    /// Takes no more from the replicas.
    pub fn close(&self) {
        self.state().is_closed = true;
        self.changed.notify_all();
    }

    pub fn is_flushed(&self) -> bool {
        let state = self.state();
        state.unwritten.is_empty() && !state.is_writing
    }

    pub fn released(&self) -> u64 {
        self.state().comparison.released()
    }

    pub fn take_fault(&self) -> Option<Fault> {
        self.state().fault.take()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
