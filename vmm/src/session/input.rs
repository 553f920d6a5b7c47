//! Our standard input, on its way to the program.
//!
//! A pipe or file is read ahead. A terminal is left alone until the program waits for input, so that what
//! was typed for the shell reaches the shell.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use irs_abi::channel::{Endpoint, MAX_PAYLOAD};
use irs_abi::message::{INPUT_WINDOW, ToAgent};
use rustix::io::Errno;

use super::streams::Tap;

/// Nothing tells us when we come to the foreground, or when the program starts to read.
const RECHECK: Duration = Duration::from_millis(100);

pub struct Input {
    pub source: OwnedFd,
    earlier: VecDeque<u8>,
    tap: Option<Tap>,
    /// How much more the agent can take.
    window: usize,
    state: State,
    is_terminal: bool,
}

#[derive(Clone, Copy)]
enum State {
    /// If there is input at this time, ask whether the program wants any.
    Unwanted(Instant),
    Asked,
    Flowing,
    Ended,
}

pub enum Wish {
    Read,
    AskAgainIn(Duration),
    Nothing,
}

impl Input {
    pub fn new(source: OwnedFd, earlier: Vec<u8>, tap: Option<Tap>) -> Self {
        let is_terminal = source.is_terminal();
        let state = if is_terminal { State::Unwanted(Instant::now()) } else { State::Flowing };
        Self { source, earlier: earlier.into(), tap, window: INPUT_WINDOW, state, is_terminal }
    }

    pub fn wish(&self) -> Wish {
        match self.state {
            State::Asked | State::Ended => Wish::Nothing,
            _ if self.window == 0 || !self.earlier.is_empty() => Wish::Nothing,
            _ if self.is_in_background() => Wish::AskAgainIn(RECHECK),
            State::Unwanted(next) => {
                next.checked_duration_since(Instant::now()).map_or(Wish::Read, Wish::AskAgainIn)
            }
            State::Flowing => Wish::Read,
        }
    }

    /// Reading now would stop us.
    fn is_in_background(&self) -> bool {
        self.is_terminal
            && rustix::termios::tcgetpgrp(&self.source).is_ok_and(|group| group != rustix::process::getpgrp())
    }

    pub fn widen(&mut self, count: u64) {
        self.window = self.window.saturating_add(count as usize).min(INPUT_WINDOW);
    }

    pub fn set_wanted(&mut self, wanted: bool) {
        if matches!(self.state, State::Asked) {
            self.state = if wanted { State::Flowing } else { State::Unwanted(Instant::now() + RECHECK) };
        }
    }

    pub fn send_earlier(&mut self, endpoint: &mut Endpoint) {
        while self.window > 0 && !self.earlier.is_empty() && endpoint.has_room() {
            let length = self.earlier.len().min(self.window).min(MAX_PAYLOAD);
            self.window -= length;
            endpoint.send(ToAgent::Input { bytes: &self.earlier.drain(..length).collect::<Vec<_>>() });
        }
    }

    /// Call when standard input is readable and the channel has room.
    pub fn forward(&mut self, endpoint: &mut Endpoint, buffer: &mut [u8]) {
        if matches!(self.state, State::Unwanted(_)) {
            self.state = State::Asked;
            return endpoint.send(ToAgent::InputOffered {});
        }
        if self.is_in_background() {
            return;
        }
        let limit = buffer.len().min(self.window);
        match rustix::io::read(&self.source, &mut buffer[..limit]) {
            Err(Errno::INTR | Errno::AGAIN) => {}
            Ok(0) | Err(_) => {
                self.state = State::Ended;
                self.tap.iter_mut().for_each(|tap| tap(&[]));
                endpoint.send(ToAgent::InputEnd {});
            }
            Ok(length) => {
                self.window -= length;
                self.tap.iter_mut().for_each(|tap| tap(&buffer[..length]));
                endpoint.send(ToAgent::Input { bytes: &buffer[..length] });
            }
        }
    }
}
