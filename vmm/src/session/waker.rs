//! Sleeping until another thread, a descriptor or the clock has news.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::Errno;

use super::Error;

/// Readable from a wake until the next reset.
#[derive(Clone)]
pub struct Waker(Arc<OwnedFd>);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    pub fn wake(&self) {
        // It can only fail by being full, and then it is awake.
        let _ = rustix::io::write(self, &1_u64.to_ne_bytes());
    }

    pub fn reset(&self) {
        let _ = rustix::io::read(self, &mut [0; 8]);
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Returns which of the files are readable. It may return early with none.
pub fn wait_for<const N: usize>(
    files: [Option<BorrowedFd>; N],
    until: Option<Instant>,
) -> Result<[bool; N], Error> {
    let mut watched: Vec<_> = files.iter().flatten().map(|file| PollFd::new(file, PollFlags::IN)).collect();
    let limit = until.and_then(|until| until.saturating_duration_since(Instant::now()).try_into().ok());
    match poll(&mut watched, limit.as_ref()) {
        Ok(_) | Err(Errno::INTR) => {}
        Err(error) => return Err(Error::Host(error.into())),
    }
    let mut readable = watched.iter().map(|file| !file.revents().is_empty());
    Ok(files.map(|file| file.is_some() && readable.next() == Some(true)))
}
