//! Lets the guest go on until there is something to decide.

use super::Stop;
use super::executor::{Buffer, Executor};
use crate::machine::repeating::Exit;

#[derive(Default)]
pub struct Ready {
    /// The guest's monotonic clock.
    pub now: u64,
    pub timers: [bool; 3],
    pub call: bool,
    pub idle: bool,
    pub input_read: bool,
    pub stop: bool,
}

#[derive(Default)]
pub struct Waiter {
    /// Once no task is left to make a call, the listener is always ready.
    has_no_callers: bool,
    /// In lockstep: what the executor is polling, and how far the guest's clock is behind virtual time.
    entries: Option<Buffer>,
    lag: Option<u64>,
}

impl Waiter {
    pub fn wait(&mut self, executor: &mut Executor) -> Result<Ready, Stop> {
        if executor.is_in_lockstep() { self.in_lockstep(executor) } else { self.through_executor(executor) }
    }

    fn through_executor(&mut self, executor: &mut Executor) -> Result<Ready, Stop> {
        let handles = &executor.handles;
        let ([slice, aim, hold], idle, stops) = (handles.timers, handles.idle, handles.stops);
        let calls = if self.has_no_callers { u64::MAX } else { handles.calls };
        let files = [slice, aim, hold, calls, idle, handles.input_reads, stops, handles.alarms, handles.log];
        let entries = queue_poll(executor, &files);
        let now = read_clock(executor)?;
        let found = executor.get_words::<7>(entries).map(|entry| (entry >> 48) as i16);
        self.has_no_callers |= found[3] & libc::POLLHUP != 0;
        let [slice, aim, hold, call, is_idle, input_read, stop] =
            found.map(|events| events & libc::POLLIN != 0);
        [(idle, is_idle), (stops, stop)].into_iter().for_each(|(file, is_set)| reset(executor, file, is_set));
        Ok(Ready { now, timers: [slice, aim, hold], call, idle: is_idle, input_read, stop })
    }

    /// The executor sleeps on through most steps, since to wake it is dear where the kernel is interpreted.
    fn in_lockstep(&mut self, executor: &mut Executor) -> Result<Ready, Stop> {
        if self.lag.is_none() {
            let now = read_clock(executor)?;
            self.lag = executor.guest.lockstep().map(|turns| turns.clock.now().saturating_sub(now));
        }
        let (stops, files) =
            (executor.handles.stops, [executor.handles.input_reads, executor.handles.doorbell]);
        if executor.has_orders() {
            executor.flush()?;
        }
        if executor.is_ready {
            self.entries = Some(queue_poll(executor, &[stops, files[0], files[1]]));
        }
        let mut ready = Ready::default();
        match (executor.attend()?, self.entries) {
            (Exit::Attention { is_idle }, _) => ready.idle = is_idle,
            (_, Some(entries)) => {
                [ready.stop, ready.input_read] =
                    executor.get_words(entries).map(|entry| (entry >> 48) as i16 & libc::POLLIN != 0);
                reset(executor, stops, ready.stop);
            }
            (_, None) => {}
        }
        if let Some(mut turns) = executor.guest.lockstep() {
            ready.now = turns.clock.now().saturating_sub(self.lag.unwrap_or(0));
            (ready.timers, turns.threads.is_urgent) = (turns.clock.take_rung(), false);
            executor.events.extend(turns.threads.events.drain(..));
        }
        Ok(ready)
    }
}

fn queue_poll(executor: &mut Executor, files: &[u64]) -> Buffer {
    let entries: Vec<_> = files.iter().map(|file| file & 0xffff_ffff | (libc::POLLIN as u64) << 32).collect();
    let entries = executor.put_words(&entries);
    executor.queue(libc::SYS_poll, &[entries.address, files.len() as u64, u64::MAX]);
    entries
}

fn read_clock(executor: &mut Executor) -> Result<u64, Stop> {
    let clock = executor.reserve(16);
    executor.call(libc::SYS_clock_gettime, &[libc::CLOCK_MONOTONIC as u64, clock.address])?;
    let [seconds, nanoseconds] = executor.get_words(clock);
    Ok(seconds.saturating_mul(1_000_000_000).saturating_add(nanoseconds))
}

fn reset(executor: &mut Executor, counter: u64, is_set: bool) {
    if is_set {
        let count = executor.reserve(8);
        executor.queue(libc::SYS_read, &[counter, count.address, 8]);
    }
}
