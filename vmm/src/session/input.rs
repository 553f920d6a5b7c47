//! Our standard input, on its way to the program.

use std::io::{self, IsTerminal};
use std::time::Duration;

use irs_abi::channel::Endpoint;
use irs_abi::message::{INPUT_WINDOW, ToAgent};
use rustix::io::Errno;
use rustix::stdio::stdin;

/// Nothing tells a running job that it has been brought to the foreground.
const FOREGROUND_CHECK: Duration = Duration::from_millis(200);

pub struct Input {
    /// How much more the agent can take.
    window: usize,
    ended: bool,
    is_terminal: bool,
}

pub enum Wish {
    Read,
    AskAgainIn(Duration),
    Nothing,
}

impl Input {
    pub fn new() -> Self {
        Self { window: INPUT_WINDOW, ended: false, is_terminal: io::stdin().is_terminal() }
    }

    pub fn wish(&self) -> Wish {
        if self.ended || self.window == 0 {
            Wish::Nothing
        } else if self.is_in_background() {
            Wish::AskAgainIn(FOREGROUND_CHECK)
        } else {
            Wish::Read
        }
    }

    /// Reading now would stop us, for input that the program may never want.
    fn is_in_background(&self) -> bool {
        self.is_terminal
            && rustix::termios::tcgetpgrp(stdin()).is_ok_and(|group| group != rustix::process::getpgrp())
    }

    pub fn widen(&mut self, count: u64) {
        self.window = self.window.saturating_add(count as usize).min(INPUT_WINDOW);
    }

    /// Call when standard input is readable and the channel has room.
    pub fn forward(&mut self, endpoint: &mut Endpoint, buffer: &mut [u8]) {
        if self.is_in_background() {
            return;
        }
        let limit = buffer.len().min(self.window);
        match rustix::io::read(stdin(), &mut buffer[..limit]) {
            Err(Errno::INTR | Errno::AGAIN) => {}
            Ok(0) | Err(_) => {
                self.ended = true;
                endpoint.send(ToAgent::InputEnd {});
            }
            Ok(length) => {
                self.window -= length;
                endpoint.send(ToAgent::Input { bytes: &buffer[..length] });
            }
        }
    }
}
