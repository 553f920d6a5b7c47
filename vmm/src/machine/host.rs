//! No VM: the agent runs as a child process and shares the region directly.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use irs_abi::bell::{Bell, Transport};
use rustix::thread::futex;

use super::{Exits, Machine, Stopped, VcpuCounts};
use crate::cache::snapshot::path_for_child;
use crate::error::{Diagnose, Failure};
use crate::region::Region;
use crate::{embedded, memory_file};

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("cannot start the agent")]
    Start(#[source] io::Error),
    #[error("the agent has died")]
    Died { last_words: String },
}

impl Diagnose for Error {
    fn details(&self) -> Vec<String> {
        let Self::Died { last_words } = self else { return Vec::new() };
        last_words.lines().map(String::from).collect()
    }
}

/// Not a [`Bell`]: tells the listening thread to end.
const HANG_UP: u32 = 1 << 31;

struct Host {
    /// When this closes, as it does however we end, the agent kills the program and exits.
    alerts: Option<PipeWriter>,
    region: Arc<Region>,
    watcher: Option<JoinHandle<()>>,
    listener: Option<JoinHandle<()>>,
}

pub fn start(region: Arc<Region>, exits: Arc<dyn Exits>) -> Result<Box<dyn Machine>, Failure> {
    Ok(Box::new(spawn(region, exits).map_err(Error::Start)?))
}

fn spawn(region: Arc<Region>, exits: Arc<dyn Exits>) -> io::Result<Host> {
    region.header().transport.store(Transport::Futex as u32, SeqCst);
    // Opened again because a file that is open for writing cannot be executed.
    let agent = File::open(path_for_child(&memory_file::holding("irs-agent", embedded::AGENT)?))?;
    let (agent_alerts, alerts) = io::pipe()?;
    rustix::io::ioctl_fionbio(&alerts, true)?;
    let mut command = Command::new(path_for_child(&agent));
    command.arg0("irs-agent").env_clear().process_group(0);
    let mut child = command
        .stdin(agent_alerts)
        .stdout(region.as_fd().try_clone_to_owned()?)
        .stderr(Stdio::piped())
        .spawn()?;

    let watcher_exits = exits.clone();
    let watcher = thread::spawn(move || {
        let mut last_words = String::new();
        // Whatever goes wrong here, the agent is gone and that is what we report.
        let _ = child.stderr.take().map(|stderr| stderr.take(4096).read_to_string(&mut last_words));
        let _ = child.wait();
        watcher_exits.stopped(Stopped::Fault(Error::Died { last_words }.into()));
    });
    let listener_region = region.clone();
    let listener = thread::spawn(move || listen(&listener_region, &*exits));
    Ok(Host { alerts: Some(alerts), region, watcher: Some(watcher), listener: Some(listener) })
}

fn listen(region: &Region, exits: &dyn Exits) {
    let word = &region.header().rung;
    loop {
        // An early return only means another look at the word.
        let _ = futex::wait(word, futex::Flags::empty(), 0, None);
        let rung = word.swap(0, SeqCst);
        (0..u32::BITS as u8)
            .filter(|bit| rung & 1 << bit != 0)
            .filter_map(Bell::from_byte)
            .for_each(|bell| exits.bell(bell));
        if rung & HANG_UP != 0 {
            return;
        }
    }
}

impl Machine for Host {
    fn notify_agent(&self) {
        // A full pipe holds alerts enough, and a broken one is the watcher's to report.
        let _ = self.alerts.as_ref().map(|mut pipe| pipe.write(&[0]));
    }

    fn vcpu_counts(&self) -> VcpuCounts {
        VcpuCounts::default()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.alerts = None;
        // A thread that panicked has said so itself.
        let _ = self.watcher.take().map(JoinHandle::join);
        let word = &self.region.header().rung;
        word.fetch_or(HANG_UP, SeqCst);
        let _ = futex::wake(word, futex::Flags::empty(), 1);
        let _ = self.listener.take().map(JoinHandle::join);
    }
}
