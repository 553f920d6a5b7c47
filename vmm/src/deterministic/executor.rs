//! System calls that the monitor makes in the guest, through the agent's executor thread.
//!
//! Orders are queued, and a [`Executor::flush`] costs one hypercall. While the executor is blocked the rest of the
//! guest runs, and its hypercalls are served here too.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use irs_abi::bell::Bell;
use irs_abi::machine::{Handles, MAX_ORDERS, Mailbox, Order, SCRATCH_BYTES};

use super::backend::Guest;
use super::events::{self, Ring};
use super::progress::{Comparison, Progress};
use super::{Machine, Stop, Verdict, unexpected};
use crate::machine::repeating::{Event, Exit, Watch};
use crate::session::exchange::Exchange;
use crate::session::{self, Ending, interrupt};

/// The most that one buffer may hold. Several are in use at a time.
pub const MAX_BUFFER: usize = SCRATCH_BYTES / 8;
/// The most that is read of a file in `/proc`.
const MAX_FILE: usize = 4 << 20;
/// How long the agent gets to kill the program and send the files that it left.
const DRAIN_TIME: Duration = Duration::from_secs(10);

/// A piece of the scratch space, which is good until many more have been taken.
#[derive(Clone, Copy)]
pub struct Buffer {
    /// In the guest.
    pub address: u64,
    pub length: usize,
    offset: usize,
}

pub struct Executor<'a> {
    pub handles: Handles<u64>,
    pub events: VecDeque<Event>,
    pub exchange: Exchange<'a>,
    pub progress: Progress<'a>,
    pub timeout: Option<Duration>,
    /// The recording was cut short after the last hypercall.
    pub is_at_cut: bool,
    pub machine: &'a Machine,
    pub guest: Guest,
    mailbox: &'a Mailbox,
    interrupts: BorrowedFd<'static>,
    launched: Instant,
    /// Whether it waits for orders. If not, it sleeps in lockstep, or a time limit has ended our wait for it.
    pub is_ready: bool,
    queue: Vec<(Order, [u64; 6])>,
    scratch_used: usize,
}

impl<'a> Executor<'a> {
    pub fn new(
        machine: &'a Machine,
        guest: Guest,
        mailbox: &'a Mailbox,
        exchange: Exchange<'a>,
        progress: Progress<'a>,
        timeout: Option<Duration>,
    ) -> Result<Self, Stop> {
        let handles = || mailbox.handles.map(|handle| handle.load(Relaxed));
        let mut this = Self {
            handles: handles(),
            events: VecDeque::new(),
            exchange,
            progress,
            timeout,
            machine,
            guest,
            mailbox,
            interrupts: interrupt::watch().map_err(session::Error::Host)?.as_fd(),
            launched: Instant::now(),
            is_ready: false,
            is_at_cut: false,
            queue: Vec::new(),
            scratch_used: 0,
        };
        this.await_executor(false)?;
        this.handles = handles();
        this.events.clear();
        Ok(this)
    }

    /// Returns the index of its result in the next flush's.
    pub fn order(&mut self, order: Order, arguments: &[u64]) -> usize {
        self.queue.push((order, std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0))));
        self.queue.len() - 1
    }

    pub fn queue(&mut self, syscall: i64, arguments: &[u64]) -> usize {
        self.order(Order::Syscall(syscall as u32), arguments)
    }

    /// Carries out all orders, and returns their results.
    pub fn flush(&mut self) -> Result<Vec<i64>, Stop> {
        if !self.is_ready {
            self.guest.lockstep().into_iter().for_each(|mut turns| turns.set_doorbell(true));
            self.await_executor(false)?;
            self.guest.lockstep().into_iter().for_each(|mut turns| turns.set_doorbell(false));
        }
        let mut results = Vec::new();
        for batch in std::mem::take(&mut self.queue).chunks(MAX_ORDERS) {
            self.post(batch);
            self.await_executor(false)?;
            results.extend(
                self.mailbox.orders[..batch.len()].iter().map(|slot| slot.result.load(Relaxed) as i64),
            );
        }
        Ok(results)
    }

    pub fn has_orders(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Gives it its last few orders, if it has none, and waits until it is done or the guest wants attention.
    pub fn attend(&mut self) -> Result<Exit, Stop> {
        if self.is_ready {
            let batch = std::mem::take(&mut self.queue);
            self.post(&batch);
        }
        self.await_executor(true)
    }

    fn post(&self, batch: &[(Order, [u64; 6])]) {
        for (slot, (order, arguments)) in self.mailbox.orders.iter().zip(batch) {
            slot.order.store(order.to_word(), Relaxed);
            slot.arguments.iter().zip(arguments).for_each(|(word, &argument)| word.store(argument, Relaxed));
        }
        self.mailbox.order_count.store(batch.len() as u64, Relaxed);
    }

    pub fn is_in_lockstep(&self) -> bool {
        matches!(self.guest, Guest::Kvm(_))
    }

    /// See [`Order::SkipTime`].
    pub fn skip_time(&mut self, ns: u64) {
        if self.guest.lockstep().map(|turns| turns.clock.skip(ns)).is_none() {
            self.order(Order::SkipTime, &[ns]);
        }
    }

    /// Only on QEMU, where each instruction counts. In lockstep a wait in the kernel may need time to pass.
    pub fn run_clock(&mut self, runs: bool) {
        if !self.is_in_lockstep() {
            self.order(Order::RunClock, &[runs.into()]);
        }
    }

    /// `None` if the call fails.
    pub fn call(&mut self, syscall: i64, arguments: &[u64]) -> Result<Option<u64>, Stop> {
        let index = self.queue(syscall, arguments);
        Ok(u64::try_from(self.flush()?[index]).ok())
    }

    /// At most [`MAX_BUFFER`] bytes, of any contents.
    pub fn reserve(&mut self, length: usize) -> Buffer {
        let length = length.min(MAX_BUFFER);
        let offset = if self.scratch_used + length <= SCRATCH_BYTES { self.scratch_used } else { 0 };
        self.scratch_used = (offset + length).next_multiple_of(8);
        Buffer { address: self.handles.scratch.wrapping_add(offset as u64), length, offset }
    }

    pub fn put(&mut self, bytes: &[u8]) -> Buffer {
        let buffer = self.reserve(bytes.len());
        let cells = &self.mailbox.scratch[buffer.offset..][..buffer.length];
        cells.iter().zip(bytes).for_each(|(cell, &byte)| cell.store(byte, Relaxed));
        buffer
    }

    pub fn put_words(&mut self, words: &[u64]) -> Buffer {
        self.put(&words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
    }

    /// The first `length` bytes, or all that there are.
    pub fn get(&self, buffer: Buffer, length: usize) -> Vec<u8> {
        let cells = &self.mailbox.scratch[buffer.offset..][..buffer.length.min(length)];
        cells.iter().map(|cell| cell.load(Relaxed)).collect()
    }

    /// Zeroes where the buffer is too short.
    pub fn get_words<const N: usize>(&self, buffer: Buffer) -> [u64; N] {
        let bytes = self.get(buffer, N * 8);
        std::array::from_fn(|index| {
            bytes.as_chunks().0.get(index).map_or(0, |word| u64::from_le_bytes(*word))
        })
    }

    pub fn open(&mut self, path: &str, flags: i32) -> Result<Option<u64>, Stop> {
        let path = self.put(&[path.as_bytes(), &[0]].concat());
        self.call(libc::SYS_open, &[path.address, flags as u64])
    }

    /// Empty if it cannot be read.
    pub fn read_file(&mut self, path: &str) -> Result<Vec<u8>, Stop> {
        let mut contents = Vec::new();
        let Some(file) = self.open(path, libc::O_RDONLY)? else { return Ok(contents) };
        while contents.len() < MAX_FILE {
            // The second read tells the end of a short file in the same hypercall.
            let buffers = [self.reserve(MAX_BUFFER / 2), self.reserve(MAX_BUFFER / 2)];
            let reads = buffers
                .map(|buffer| self.queue(libc::SYS_read, &[file, buffer.address, buffer.length as u64]));
            let results = self.flush()?;
            let lengths = reads.map(|read| usize::try_from(results[read]).unwrap_or(0));
            contents.extend(
                buffers.into_iter().zip(lengths).flat_map(|(buffer, length)| self.get(buffer, length)),
            );
            if lengths[1] == 0 {
                break;
            }
        }
        self.queue(libc::SYS_close, &[file]);
        Ok(contents)
    }

    pub fn read_text(&mut self, path: &str) -> Result<String, Stop> {
        Ok(String::from_utf8_lossy(&self.read_file(path)?).into())
    }

    /// The number and the first arguments of the system call in which a thread waits. The number is -1 if there is none.
    pub fn blocked_call(&mut self, thread: u32) -> Result<(i64, [u64; 3]), Stop> {
        let call = self.read_text(&format!("/proc/{thread}/syscall"))?;
        let mut words = call.split(' ');
        let number = words.next().and_then(|number| number.parse().ok()).unwrap_or(-1);
        let argument =
            |_| words.next().and_then(|word| u64::from_str_radix(word.get(2..)?, 16).ok()).unwrap_or(0);
        Ok((number, std::array::from_fn(argument)))
    }

    pub fn read_link(&mut self, path: &str) -> Result<Vec<u8>, Stop> {
        let (path, target) = (self.put(&[path.as_bytes(), &[0]].concat()), self.reserve(4096));
        let length = self.call(libc::SYS_readlink, &[path.address, target.address, target.length as u64])?;
        Ok(self.get(target, length.unwrap_or(0) as usize))
    }

    /// As much as can be read, up to [`MAX_BUFFER`].
    pub fn read_memory(&mut self, thread: u32, address: u64, length: usize) -> Result<Vec<u8>, Stop> {
        let buffer = self.reserve(length);
        let read = self.move_memory(libc::SYS_process_vm_readv, thread, address, buffer)?;
        Ok(self.get(buffer, read))
    }

    /// Returns whether all was written.
    pub fn write_memory(&mut self, thread: u32, address: u64, bytes: &[u8]) -> Result<bool, Stop> {
        let buffer = self.put(bytes);
        Ok(self.move_memory(libc::SYS_process_vm_writev, thread, address, buffer)? == bytes.len())
    }

    fn move_memory(
        &mut self,
        syscall: i64,
        thread: u32,
        address: u64,
        buffer: Buffer,
    ) -> Result<usize, Stop> {
        let [ours, theirs] =
            [buffer.address, address].map(|start| self.put_words(&[start, buffer.length as u64]));
        Ok(self.call(syscall, &[thread.into(), ours.address, 1, theirs.address, 1])?.unwrap_or(0) as usize)
    }

    pub fn set_holding(&self, holds_tasks: bool) {
        self.mailbox.holds_tasks.store(holds_tasks.into(), Relaxed);
    }

    /// Of the start of the program, and then of its end.
    pub fn deadline(&self) -> Option<Instant> {
        match self.exchange.started {
            None => self.launched.checked_add(self.machine.boot_limit),
            Some(started) => started.checked_add(self.timeout?),
        }
    }

    /// Has the program killed so that `--out` gets its files. The caller must then keep the guest going.
    pub fn kill_for_files(&mut self) -> bool {
        self.allow(DRAIN_TIME);
        self.exchange.kill_for_files()
    }

    /// Replaces what is left of the time limit.
    pub fn allow(&mut self, time: Duration) {
        self.timeout = self.exchange.started.map(|started| started.elapsed() + time);
    }

    fn await_executor(&mut self, is_attentive: bool) -> Result<Exit, Stop> {
        loop {
            self.is_ready = false;
            // The recorded run had given its next orders by the time it was cut short.
            if std::mem::take(&mut self.is_at_cut) {
                return Err(Ending::TimedOut);
            }
            let exit = self.await_exit(is_attentive)?;
            let is_hypercall = matches!(exit, Exit::Hypercall(_));
            self.is_ready = matches!(exit, Exit::Hypercall(Bell::Call));
            // A thread that has been stopped at a breakpoint has left the recorded run.
            if self
                .guest
                .lockstep()
                .is_some_and(|turns| turns.breakpoints.as_ref().is_some_and(|it| it.reached.is_some()))
            {
                self.progress.close();
            }
            let lockstep = self.guest.lockstep().map(|turns| (turns.checksum, turns.clock.now()));
            match lockstep {
                Some((checksum, _)) => self.progress.add(&checksum.to_le_bytes()),
                None if self.is_ready => self.take_records(),
                None => {}
            }
            if is_hypercall {
                self.serve_channel()?;
            }
            match self
                .progress
                .pass_hypercall(lockstep.map_or(self.mailbox.instructions.load(Relaxed), |(_, now)| now))
            {
                Comparison::Agrees => {}
                Comparison::IsOver => self.is_at_cut = true,
                Comparison::Departs(departure) => return Err(Ending::Verdict(Verdict::Departed(departure))),
            }
            if self.exchange.exited.is_some() {
                self.progress.close();
            }
            if self.exchange.is_done {
                return Err(Ending::Exited(self.exchange.exited.ok_or(session::Error::Garbled)?.0));
            } else if self.is_ready || !is_hypercall {
                return Ok(exit);
            }
        }
    }

    fn serve_channel(&mut self) -> Result<(), Stop> {
        let (deadline, progress) = (self.deadline(), &mut self.progress);
        let must_alert = self.exchange.serve(deadline, |descriptor, bytes| {
            progress.add(&[descriptor as u8]);
            progress.add(bytes);
        })?;
        self.mailbox.alert.fetch_or(must_alert.into(), Relaxed);
        Ok(())
    }

    fn await_exit(&mut self, is_attentive: bool) -> Result<Exit, Stop> {
        let console = || self.machine.console.lock().unwrap_or_else(PoisonError::into_inner);
        let (until, interrupts) = (self.deadline(), self.interrupts);
        match self.guest.run(
            is_attentive,
            &mut Watch { until, interrupts, console: &mut |bytes| console().write(bytes) },
        )? {
            exit @ (Exit::Hypercall(_) | Exit::Attention { .. }) => Ok(exit),
            exit => Err(unexpected(
                exit,
                self.exchange.started.is_some(),
                self.machine.boot_limit,
                &mut console(),
            )),
        }
    }

    fn take_records(&mut self) {
        let mut records = self.mailbox.records.iter().map(|word| word.load(Relaxed));
        let log = Ring::Log { sample_ids: self.handles.sample_ids };
        for (count, ring) in [(&self.mailbox.log_words, log), (&self.mailbox.alarm_words, Ring::Alarms)] {
            let words: Vec<_> = records.by_ref().take(count.load(Relaxed) as usize).collect();
            self.progress.add(&words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
            self.events.extend(events::parse(&words, ring));
        }
    }
}
