//! Where the program's standard streams lead.

use std::io;
use std::os::fd::OwnedFd;

use rustix::stdio::{stderr, stdin, stdout};

pub type Tap = Box<dyn FnMut(&[u8]) + Send>;

/// The session closes these when it is over.
pub struct Streams {
    pub input: OwnedFd,
    /// Goes to the guest before anything is read from `input`.
    pub earlier_input: Vec<u8>,
    /// Sees all that is read from `input`, and then an empty piece at its end.
    pub input_tap: Option<Tap>,
    pub output: OwnedFd,
    pub errors: OwnedFd,
}

impl Streams {
    pub fn our_own() -> io::Result<Self> {
        let [input, output, errors] = [stdin(), stdout(), stderr()].map(|stream| stream.try_clone_to_owned());
        Ok(Self {
            input: input?,
            earlier_input: Vec::new(),
            input_tap: None,
            output: output?,
            errors: errors?,
        })
    }

    /// Whether output and errors are one file, in which the order between them shows.
    pub fn outputs_are_one(&self) -> bool {
        let [output, errors] = [&self.output, &self.errors]
            .map(|stream| rustix::fs::fstat(stream).map(|stat| (stat.st_dev, stat.st_ino)));
        output.is_ok() && output == errors
    }
}
