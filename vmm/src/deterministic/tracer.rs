//! `ptrace`, by way of the executor. A run that has been traced is no longer the recorded one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use irs_abi::debug::{FLOATING_BYTES, GENERAL_BYTES};
use libc::{PTRACE_EVENT_EXIT, SYS_ptrace};

use super::executor::MAX_BUFFER;
use super::scheduler::Scheduler;
use super::{Run, Stop};

const INT3: u8 = 0xcc;
/// The word of the registers that has the number of the system call.
const CALL_WORD: usize = 15;
const RESULT_WORD: usize = 10;
/// `EINTR`, and the kernel's own codes for a call that is to be restarted.
const INTERRUPTIONS: [i64; 5] = [4, 512, 513, 514, 516];
/// Of the host's time, for stopping all tasks.
const FREEZE_TIME: Duration = Duration::from_secs(15);

/// Why a thread stands still.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    Interrupted,
    /// This signal is about to be delivered. The second number is its `si_code`.
    Signal(u8, i32),
    /// The thread is about to end, with this status of `wait`.
    Ending(i32),
}

pub struct Tracer {
    /// The one whose memory is meant, and that stays traced when all go on.
    pub process: u32,
    pub halted: BTreeMap<u32, Halt>,
    traced: BTreeSet<u32>,
    /// What the breakpoints that are in memory have replaced.
    originals: Vec<(u64, u8)>,
    /// How many of the run's tasks we have seen.
    known: usize,
}

impl Tracer {
    pub fn new(run: &mut Run, process: u32) -> Self {
        run.executor.progress.close();
        let known = run.tasks.all.len();
        Self { process, halted: BTreeMap::new(), traced: BTreeSet::new(), originals: Vec::new(), known }
    }

    /// Traces the process and sets breakpoints, with as little effect on the run as can be: no task stops, and no
    /// time passes.
    pub fn attach_quietly(&mut self, run: &mut Run, breakpoints: &[u64]) -> Result<(), Stop> {
        run.executor.run_clock(false);
        run.tasks.threads_of(self.process).into_iter().for_each(|task| self.seize(run, task));
        self.insert(run, breakpoints)?;
        run.executor.run_clock(true);
        Ok(())
    }

    fn seize(&mut self, run: &mut Run, task: usize) {
        let thread = run.tasks[task].thread;
        if self.traced.insert(thread) {
            request(run, libc::PTRACE_SEIZE, thread, libc::PTRACE_O_TRACEEXIT as u64);
        }
    }

    /// Stops all tasks of all processes, each before its next instruction.
    pub fn freeze(&mut self, run: &mut Run) -> Result<(), Stop> {
        run.executor.allow(FREEZE_TIME);
        run.executor.guest.lockstep().into_iter().for_each(|mut turns| turns.stop_repeating());
        run.is_paused = true;
        let mut interrupted = BTreeSet::new();
        loop {
            let mut is_settled = !run.schedule(Scheduler::release_all);
            for task in run.tasks.living() {
                let thread = run.tasks[task].thread;
                if !self.halted.contains_key(&thread) && interrupted.insert(thread) {
                    self.seize(run, task);
                    request(run, libc::PTRACE_INTERRUPT, thread, 0);
                    is_settled = false;
                }
            }
            if is_settled && run.is_idle {
                break;
            }
            run.step()?;
        }
        self.find_halts(run)?;
        run.executor.timeout = None;
        for (address, byte) in std::mem::take(&mut self.originals) {
            self.write(run, address, &[byte])?;
        }
        Ok(())
    }

    /// Lets all go on, with breakpoints. The thread `stepping` does one instruction, and the rest of its process
    /// stays where it is if `is_alone`.
    pub fn resume(
        &mut self,
        run: &mut Run,
        breakpoints: &[u64],
        stepping: Option<u32>,
        is_alone: bool,
    ) -> Result<(), Stop> {
        self.insert(run, breakpoints)?;
        for thread in self.halted.keys().copied().collect::<Vec<_>>() {
            let is_ours = run.tasks.find(thread).is_some_and(|task| run.tasks[task].process == self.process);
            match stepping {
                _ if !is_ours => {
                    self.release(run, thread, libc::PTRACE_DETACH);
                    self.traced.remove(&thread);
                }
                Some(stepping) if stepping == thread => self.release(run, thread, libc::PTRACE_SINGLESTEP),
                Some(_) if is_alone => {}
                _ => self.release(run, thread, libc::PTRACE_CONT),
            }
        }
        run.is_paused = false;
        Ok(())
    }

    /// With the signal that it was about to get.
    pub fn release(&mut self, run: &mut Run, thread: u32, how: u32) {
        let signal = if let Some(Halt::Signal(signal, _)) = self.halted.remove(&thread) { signal } else { 0 };
        request(run, how, thread, signal.into());
    }

    /// Makes one step of the run, and returns the threads that have come to a halt.
    pub fn step(&mut self, run: &mut Run) -> Result<Vec<(u32, Halt)>, Stop> {
        run.step()?;
        for task in std::mem::replace(&mut self.known, run.tasks.all.len())..run.tasks.all.len() {
            let (process, parent) = (run.tasks[task].process, run.tasks[task].parent);
            if process == self.process {
                self.seize(run, task);
            } else if parent.is_some_and(|parent| run.tasks[parent].process == self.process) {
                // The child would die of our breakpoints. Its memory may be its parent's, too.
                for (address, byte) in self.originals.clone() {
                    write_to(run, process, address, &[byte])?;
                    self.write(run, address, &[INT3])?;
                }
            }
        }
        if run.has_stop { self.find_halts(run) } else { Ok(Vec::new()) }
    }

    /// Whether the halt is the end of the whole process, and not of one thread.
    pub fn is_death(&self, run: &mut Run, thread: u32, halt: Halt) -> Result<bool, Stop> {
        let is_last = run.tasks.threads_of(self.process).len() == 1;
        Ok(matches!(halt, Halt::Ending(_)) && (is_last || self.call_of(run, thread)? != Some(libc::SYS_exit)))
    }

    /// Returns the task that has brought it about.
    pub fn await_death(&mut self, run: &mut Run) -> Result<usize, Stop> {
        let mut signalled = BTreeMap::new();
        loop {
            for (thread, halt) in self.step(run)? {
                if !self.is_death(run, thread, halt)? {
                    signalled.extend(if let Halt::Signal(signal, _) = halt {
                        Some((i32::from(signal), thread))
                    } else {
                        None
                    });
                    self.release(run, thread, libc::PTRACE_CONT);
                } else if let Halt::Ending(status) = halt {
                    self.freeze(run)?;
                    let mut culprit = signalled.get(&(status & 0x7f)).copied();
                    for task in run.tasks.threads_of(self.process) {
                        let thread = run.tasks[task].thread;
                        culprit = culprit
                            .or((self.call_of(run, thread)? == Some(libc::SYS_exit_group)).then_some(thread));
                    }
                    if let Some(task) =
                        [culprit, Some(thread)].into_iter().find_map(|thread| run.tasks.find(thread?))
                    {
                        return Ok(task);
                    }
                }
            }
        }
    }

    fn find_halts(&mut self, run: &mut Run) -> Result<Vec<(u32, Halt)>, Stop> {
        self.traced.retain(|&thread| run.tasks.find(thread).is_some());
        let mut found = Vec::new();
        for &thread in self.traced.iter().filter(|thread| !self.halted.contains_key(thread)) {
            let (info, message) = (run.executor.reserve(128), run.executor.reserve(8));
            request(run, libc::PTRACE_GETEVENTMSG, thread, message.address);
            let asked = request(run, libc::PTRACE_GETSIGINFO, thread, info.address);
            if run.executor.flush()?[asked] == 0 {
                let ([signal, code], [status]) =
                    (run.executor.get_words(info), run.executor.get_words(message));
                let halt = match code as i32 >> 8 {
                    PTRACE_EVENT_EXIT => Halt::Ending(status as i32),
                    1.. => Halt::Interrupted,
                    _ => Halt::Signal(signal as u8, code as i32),
                };
                found.push((thread, halt));
            }
        }
        self.halted.extend(found.iter().copied());
        Ok(found)
    }

    /// In the kernel's layout, the general ones and then the floating-point ones. `None` if it has not halted.
    pub fn registers(&self, run: &mut Run, thread: u32) -> Result<Option<Vec<u8>>, Stop> {
        let buffer = run.executor.reserve(GENERAL_BYTES + FLOATING_BYTES);
        request(run, libc::PTRACE_GETFPREGS, thread, buffer.address + GENERAL_BYTES as u64);
        let asked = request(run, libc::PTRACE_GETREGS, thread, buffer.address);
        Ok((run.executor.flush()?[asked] == 0).then(|| run.executor.get(buffer, buffer.length)))
    }

    pub fn set_registers(&self, run: &mut Run, thread: u32, registers: &[u8]) -> Result<bool, Stop> {
        let buffer = run.executor.put(registers);
        request(run, libc::PTRACE_SETFPREGS, thread, buffer.address + GENERAL_BYTES as u64);
        let asked = request(run, libc::PTRACE_SETREGS, thread, buffer.address);
        Ok(run.executor.flush()?[asked] == 0)
    }

    /// The system call that the thread is in, or has just made.
    pub fn call_of(&self, run: &mut Run, thread: u32) -> Result<Option<i64>, Stop> {
        let number = |bytes: Vec<u8>| Some(i64::from_le_bytes(*bytes.as_chunks().0.get(CALL_WORD)?));
        Ok(self.registers(run, thread)?.and_then(number).filter(|&number| number >= 0))
    }

    /// The system call in which the thread was waiting when we stopped it.
    pub fn blocking_call_of(&self, run: &mut Run, thread: u32) -> Result<Option<i64>, Stop> {
        let result = |bytes: Vec<u8>| Some(i64::from_le_bytes(*bytes.as_chunks().0.get(RESULT_WORD)?));
        let was_interrupted = self
            .registers(run, thread)?
            .and_then(result)
            .is_some_and(|it| INTERRUPTIONS.contains(&it.wrapping_neg()));
        Ok(self.call_of(run, thread)?.filter(|_| was_interrupted))
    }

    /// Any of the process's threads that still has its memory.
    fn reader(&self, run: &Run) -> u32 {
        run.tasks.threads_of(self.process).first().map_or(self.process, |&task| run.tasks[task].thread)
    }

    pub fn read(&self, run: &mut Run, address: u64, length: usize) -> Result<Vec<u8>, Stop> {
        run.executor.read_memory(self.reader(run), address, length.min(MAX_BUFFER))
    }

    /// Works on code, too.
    pub fn write(&self, run: &mut Run, address: u64, bytes: &[u8]) -> Result<bool, Stop> {
        write_to(run, self.reader(run), address, bytes)
    }

    /// One of the files that `/proc` has for the process.
    pub fn read_file(&self, run: &mut Run, name: &str) -> Result<Vec<u8>, Stop> {
        run.executor.read_file(&format!("/proc/{}/{name}", self.reader(run)))
    }

    pub fn program(&self, run: &mut Run) -> Result<Vec<u8>, Stop> {
        run.executor.read_link(&format!("/proc/{}/exe", self.reader(run)))
    }

    fn insert(&mut self, run: &mut Run, breakpoints: &[u64]) -> Result<(), Stop> {
        for &address in breakpoints {
            let is_new = self.originals.iter().all(|&(other, _)| other != address);
            if let (true, &[byte]) = (is_new, &self.read(run, address, 1)?[..]) {
                self.originals.push((address, byte));
                self.write(run, address, &[INT3])?;
            }
        }
        Ok(())
    }
}

fn request(run: &mut Run, request: u32, thread: u32, data: u64) -> usize {
    run.executor.queue(SYS_ptrace, &[request.into(), thread.into(), 0, data])
}

pub(super) fn write_to(run: &mut Run, thread: u32, address: u64, bytes: &[u8]) -> Result<bool, Stop> {
    let executor = &mut run.executor;
    let Some(memory) = executor.open(&format!("/proc/{thread}/mem"), libc::O_WRONLY)? else {
        return Ok(false);
    };
    let buffer = executor.put(bytes);
    let written =
        executor.call(libc::SYS_pwrite64, &[memory, buffer.address, buffer.length as u64, address])?;
    executor.queue(libc::SYS_close, &[memory]);
    Ok(written == Some(bytes.len() as u64))
}
