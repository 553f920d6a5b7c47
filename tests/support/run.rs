//! One invocation of `irs-vmm`, under a time limit.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Resource, Rlimit, Signal, pidfd_open, pidfd_send_signal, setrlimit};
use tempfile::TempDir;

use super::{IRS_VMM, scratch};

/// Enough for a cold boot on a busy machine.
const DEFAULT_LIMIT: Duration = Duration::from_secs(120);

pub struct Run {
    command: Command,
    /// The program and its arguments, which go last.
    program: Vec<OsString>,
    /// `None` leaves standard input open, for [`Running::stdin`].
    input: Option<Vec<u8>>,
    limit: Duration,
    /// Holds the report and the standard error.
    notes: TempDir,
}

impl Run {
    /// Any command line, such as `["trace", "check", file]`.
    pub fn new(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        Self::of(IRS_VMM, words)
    }

    /// The host's `sh` in place of `irs-vmm`.
    pub fn shell_on_host() -> Self {
        Self::of("/bin/sh", [""; 0])
    }

    /// Another program in place of `irs-vmm`.
    pub fn of(program: impl AsRef<OsStr>, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        let notes = scratch();
        let mut command = Command::new(program);
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(File::create(notes.path().join("stderr")).unwrap());
        Self { command, program: Vec::new(), input: Some(Vec::new()), limit: DEFAULT_LIMIT, notes }
    }

    /// A run of a program on this back end, with a report.
    pub fn on(backend: &str) -> Self {
        Self::new(["--accel", backend]).with_report()
    }

    pub fn with_report(self) -> Self {
        let report = self.notes.path().join("report");
        self.option("--report", report)
    }

    pub fn flag(mut self, flag: &str) -> Self {
        self.command.arg(flag);
        self
    }

    pub fn option(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.arg(name).arg(value);
        self
    }

    pub fn program(mut self, program: impl AsRef<OsStr>) -> Self {
        self.program = vec!["--".into(), program.as_ref().into()];
        self
    }

    /// An argument for the program.
    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.program.push(argument.as_ref().into());
        self
    }

    /// Runs a script of `sh`, which has only its built-in commands in the guest.
    pub fn shell(self, script: &str) -> Self {
        self.program("/bin/sh").arg("-c").arg(script)
    }

    pub fn stdin(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.input = Some(bytes.into());
        self
    }

    pub fn open_stdin(mut self) -> Self {
        self.input = None;
        self
    }

    pub fn directory(self, path: impl AsRef<Path>) -> Self {
        self.with(|command| command.current_dir(path))
    }

    /// A variable of `irs-vmm` itself.
    pub fn host_env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.with(|command| command.env(name, value))
    }

    /// Any other change to the command.
    pub fn with(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.command);
        self
    }

    /// Limits the private, writable memory of `irs-vmm`, and of each process that it starts.
    pub fn cap_memory(self, mebibytes: u64) -> Self {
        let most = Rlimit { current: Some(mebibytes << 20), maximum: None };
        // SAFETY: a system call is all that runs between fork and exec.
        self.with(|command| unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Data, most)?)) })
    }

    pub fn limit(mut self, seconds: u64) -> Self {
        self.limit = Duration::from_secs(seconds);
        self
    }

    pub fn finish(self) -> Finished {
        self.start().finish()
    }

    pub fn start(mut self) -> Running {
        let mut child = self.command.args(&self.program).spawn().unwrap();
        if let Some((input, mut pipe)) = self.input.and_then(|input| Some((input, child.stdin.take()?))) {
            // The program need not read it all.
            thread::spawn(move || pipe.write_all(&input));
        }
        let process = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).unwrap();
        let (watched, limit) = (process.try_clone().unwrap(), self.limit);
        thread::spawn(move || {
            ends_within(&watched, limit) || pidfd_send_signal(&watched, Signal::KILL).is_ok()
        });
        Running {
            stdin: child.stdin.take(),
            stdout: child.stdout.take(),
            child,
            process,
            deadline: Instant::now() + limit,
            description: format!("{:?}", self.command),
            notes: self.notes,
        }
    }
}

/// Whether the process behind a pidfd ends in time.
pub fn ends_within(process: &OwnedFd, limit: Duration) -> bool {
    let limit = limit.try_into().unwrap();
    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&limit))).unwrap() == 1
}

/// It is killed at its time limit, so no read or write here blocks for ever.
pub struct Running {
    pub stdin: Option<ChildStdin>,
    pub stdout: Option<ChildStdout>,
    child: Child,
    process: OwnedFd,
    deadline: Instant,
    description: String,
    notes: TempDir,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&self) -> bool {
        !ends_within(&self.process, Duration::ZERO)
    }

    pub fn signal(&self, signal: Signal) {
        pidfd_send_signal(&self.process, signal).unwrap();
    }

    /// Waits for exactly this output, and takes it off the stream.
    #[track_caller]
    pub fn expect_output(&mut self, text: &str) {
        let mut seen = String::new();
        self.stdout.as_mut().unwrap().take(text.len() as u64).read_to_string(&mut seen).unwrap();
        assert_eq!(seen, text, "{}\n{}", self.description, self.stderr().escape_ascii());
    }

    pub fn stderr(&self) -> Vec<u8> {
        fs::read(self.notes.path().join("stderr")).unwrap()
    }

    pub fn finish(mut self) -> Finished {
        let mut output = Vec::new();
        self.stdout.take().map(|mut pipe| pipe.read_to_end(&mut output).unwrap());
        let status = self.child.wait().unwrap();
        let report = fs::read(self.notes.path().join("report"))
            .ok()
            .map(|text| serde_json::from_slice(&text).unwrap());
        let finished =
            Finished { status, output, errors: self.stderr(), report, description: self.description };
        assert!(Instant::now() < self.deadline, "over its time limit: {finished}");
        finished
    }
}

pub struct Finished {
    pub status: ExitStatus,
    pub output: Vec<u8>,
    pub errors: Vec<u8>,
    report: Option<serde_json::Value>,
    description: String,
}

impl Finished {
    /// Checks the exit status.
    #[track_caller]
    pub fn expect(&self, code: i32) -> &Self {
        assert_eq!(self.status.code(), Some(code), "{self}");
        self
    }

    /// Checks that standard error holds `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.stderr().contains(text), "{text:?} is missing from {self}");
        self
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.output).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.errors).into()
    }

    #[track_caller]
    pub fn report(&self, key: &str) -> &serde_json::Value {
        self.report
            .as_ref()
            .and_then(|report| report.get(key))
            .unwrap_or_else(|| panic!("no {key} reported by {self}"))
    }
}

impl std::fmt::Display for Finished {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (description, status) = (&self.description, self.status);
        write!(
            out,
            "{description}\n{status}\n--- stdout\n{:.4000}\n--- stderr\n{:.8000}",
            self.stdout(),
            self.stderr()
        )
    }
}
