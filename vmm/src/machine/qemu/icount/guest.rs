//! A running guest, and the hypercalls by which it stands still.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use irs_abi::bell::Bell;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{SendFlags, send, sockopt};

use crate::error::Failure;
use crate::machine::Stopped;
use crate::machine::qemu::command::Arguments;
use crate::machine::qemu::qmp::Qmp;
use crate::machine::qemu::{Error, process};
use crate::machine::repeating::{Exit, Watch};
use crate::memory_file;

const BOOT_POLL_PERIOD: Duration = Duration::from_millis(20);

/// A socket that the guest cannot write to while we keep it full.
struct Door {
    ours: UnixStream,
    theirs: UnixStream,
}

impl Door {
    fn new() -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // The kernel rounds it up to its least.
        sockopt::set_socket_send_buffer_size(&theirs, 1)?;
        Ok(Self { ours, theirs })
    }

    fn close(&self) -> io::Result<()> {
        loop {
            match send(&self.theirs, &[0; Self::BYTES], SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn open(&self) {
        while (&self.ours).read(&mut [0; Self::BYTES]).is_ok_and(|length| length == Self::BYTES) {}
    }

    /// More than the socket holds.
    const BYTES: usize = 16 << 10;
}

/// A running guest. Dropping it kills QEMU.
pub struct Guest {
    child: Child,
    pub(super) qmp: Qmp,
    pub(super) version: String,
    bell: UnixStream,
    console: UnixStream,
    /// The first is the one at which the guest waits, or will.
    doors: [Door; 2],
    is_in_hypercall: bool,
    complaints: File,
    /// Readable when QEMU has ended.
    lifeline: UnixStream,
}

impl Guest {
    pub(super) fn launch(program: &Path, mut arguments: Arguments, seed: u64) -> Result<Self, Failure> {
        arguments.words.extend(["-seed".into(), seed.to_string().into()]);
        let (mut guest, far_ends) = Self::spawn(program, arguments).map_err(Error::Io)?;
        let mut prepare = || {
            guest.version = guest.qmp.greeting()?;
            // QEMU has made them non-blocking. It would poll a full door, and slow the guest's serial port.
            let doors = guest.doors.iter().map(|door| &door.theirs);
            far_ends.iter().chain(doors).try_for_each(|socket| socket.set_nonblocking(false))?;
            guest.doors[0].close()
        };
        match prepare() {
            Ok(()) => Ok(guest),
            Err(error) => Err(guest.blame(error)),
        }
    }

    fn spawn(program: &Path, arguments: Arguments) -> io::Result<(Self, [UnixStream; 2])> {
        let [(qmp, far_qmp), (bell, far_bell), (console, far_console), (lifeline, far_lifeline)] =
            [UnixStream::pair()?, UnixStream::pair()?, UnixStream::pair()?, UnixStream::pair()?];
        let doors = [Door::new()?, Door::new()?];
        let mut arguments = arguments;
        for (id, socket) in [
            ("qmp", &far_qmp),
            ("bell", &far_bell),
            ("console", &far_console),
            ("door0", &doors[0].theirs),
            ("door1", &doors[1].theirs),
        ] {
            arguments.socket(id, socket.as_fd());
        }
        arguments.inherited.push(far_lifeline.as_fd());
        let complaints = memory_file::holding("qemu-errors", &[])?;
        let child =
            process::command(program, &arguments).stderr(Stdio::from(complaints.try_clone()?)).spawn()?;
        drop(arguments);
        let (qmp, version) = (Qmp::new(qmp), String::new());
        let guest =
            Self { child, qmp, version, bell, console, doors, is_in_hypercall: false, complaints, lifeline };
        Ok((guest, [far_bell, far_console]))
    }

    /// Lets the guest run until its next hypercall.
    pub fn run(&mut self, watch: &mut Watch) -> Result<Exit, Failure> {
        self.try_run(watch).map_err(|error| self.blame(error))
    }

    fn try_run(&mut self, watch: &mut Watch) -> io::Result<Exit> {
        if std::mem::take(&mut self.is_in_hypercall) {
            self.doors.swap(0, 1);
            self.doors[0].close()?;
            self.doors[1].open();
        }
        if let Some(exit) = self.await_bell(watch)? {
            return Ok(exit);
        }
        let mut byte = [0];
        self.bell.read_exact(&mut byte)?;
        self.is_in_hypercall = true;
        Ok(Exit::Hypercall(Bell::from_byte(byte[0]).ok_or(io::ErrorKind::InvalidData)?))
    }

    /// For a guest that is booting, and so must not ring. `None` if all is well.
    pub(super) fn wait_briefly(&mut self, watch: &mut Watch) -> io::Result<Option<Exit>> {
        let (soon, deadline) = (Instant::now() + BOOT_POLL_PERIOD, watch.until);
        watch.until = deadline.into_iter().chain([soon]).min();
        let exit = self.await_bell(watch)?.unwrap_or(Exit::Hypercall(Bell::Ready));
        watch.until = deadline;
        let is_in_time = deadline.is_none_or(|deadline| soon < deadline) && Instant::now() >= soon;
        Ok(Some(exit).filter(|exit| !(matches!(exit, Exit::Nothing) && is_in_time)))
    }

    /// `None` if it has rung.
    fn await_bell(&mut self, watch: &mut Watch) -> io::Result<Option<Exit>> {
        loop {
            let files = [self.console.as_fd(), self.lifeline.as_fd(), watch.interrupts, self.bell.as_fd()];
            let mut watched = files.each_ref().map(|file| PollFd::new(file, PollFlags::IN));
            let left = watch.until.map(|until| until.saturating_duration_since(Instant::now()));
            match poll(&mut watched, left.and_then(|left| left.try_into().ok()).as_ref()) {
                Err(Errno::INTR) => continue,
                result => result?,
            };
            let [console, ended, interrupted, ready] = watched.map(|file| !file.revents().is_empty());
            let mut text = [0; 4096];
            let length = if console { self.console.read(&mut text)? } else { 0 };
            (watch.console)(&text[..length]);
            if interrupted || left.is_some_and(|left| left.is_zero()) {
                return Ok(Some(Exit::Nothing));
            } else if ended && length == 0 {
                return Ok(Some(Exit::Stopped(process::why_ended(self.child.wait(), &self.complaints))));
            } else if ready && !ended {
                return Ok(None);
            }
        }
    }

    /// Keeps QEMU's main loop busy, and pauses the guest at moments of the host's choosing, until QEMU ends.
    pub fn disturb(&self) -> Result<(), Failure> {
        let mut qmp = self.qmp.try_clone().map_err(Error::Io)?;
        std::thread::spawn(move || while qmp.disturb().is_ok() {});
        Ok(())
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }

    /// QEMU's own complaint, if it has ended with one, says more than our `error`.
    pub(super) fn blame(&mut self, error: io::Error) -> Failure {
        let has_hung_up = matches!(
            error.kind(),
            io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
        );
        match has_hung_up.then(|| process::why_ended(self.child.wait(), &self.complaints)) {
            Some(Stopped::Fault(failure)) => failure,
            _ => Error::Io(error).into(),
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.kill();
    }
}
