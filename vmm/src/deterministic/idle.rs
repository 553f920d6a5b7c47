//! How far the clock may be moved while nothing can run, and when nothing ever will.
//!
//! The kernel lists its precise timers, and we never skip past one. Its timer wheel, which times TCP among other
//! things, cannot be seen. So no step is longer than an eighth of the wait so far, which is the wheel's own
//! precision. A socket's timeout is in the wheel too, and may be of any length, so we ask the sockets for theirs.

use super::Stop;
use super::executor::Executor;
use super::tasks::{Task, Tasks};

const SECOND: u64 = 1_000_000_000;
/// Up to here a step would be no longer than the kernel's tick, so the list is not worth reading.
pub const SHORT_WAIT: u64 = SECOND / 32;
/// Longer than any timer in the wheel that a program gets without asking. TCP's keep-alive takes two hours.
pub const DEADLOCK_HOURS: u64 = 3;
/// A timer that is further off stands for "never", as in `sleep infinity`.
const NEVER: u64 = 50 * 365 * 86_400 * SECOND;

/// A time in which no task has run.
#[derive(Default)]
pub struct Lull {
    since: u64,
    /// The timers that were set early in it, latest first. Those that were set since are the kernel's own.
    deadlines: Option<Vec<u64>>,
    /// The longest timeout of a socket on which a task waits, once we have looked.
    socket_timeout: Option<u64>,
}

impl Lull {
    pub fn new(now: u64) -> Self {
        Self { since: now, ..Self::default() }
    }

    pub fn length(&self, now: u64) -> u64 {
        now.saturating_sub(self.since)
    }

    /// How far to skip at least, or `None` if the guest is deadlocked.
    pub fn next_step(
        &mut self,
        executor: &mut Executor,
        tasks: &Tasks,
        now: u64,
    ) -> Result<Option<u64>, Stop> {
        let length = self.length(now);
        if length < SHORT_WAIT {
            return Ok(Some(0));
        }
        let Some(deadlines) = &mut self.deadlines else {
            self.deadlines = Some(deadlines(&executor.read_text("/proc/timer_list")?));
            // The clock has gone on meanwhile.
            return Ok(Some(0));
        };
        let mut has_fired = false;
        while deadlines.pop_if(|&mut deadline| deadline <= now).is_some() {
            has_fired = true;
        }
        Ok(match deadlines.last() {
            // What it wakes may not have run yet.
            _ if has_fired => Some(0),
            Some(deadline) => Some((deadline - now).min(length / 8)),
            None if length < DEADLOCK_HOURS * 3600 * SECOND => Some(length / 8),
            // The wheel is late by up to an eighth, and so is our last step.
            None => (length / 2 < self.socket_timeout(executor, tasks)?).then_some(length / 8),
        })
    }

    fn socket_timeout(&mut self, executor: &mut Executor, tasks: &Tasks) -> Result<u64, Stop> {
        if let Some(known) = self.socket_timeout {
            return Ok(known);
        }
        let mut longest = 0;
        for task in tasks.living() {
            longest = longest.max(socket_timeout(executor, &tasks[task])?);
        }
        Ok(*self.socket_timeout.insert(longest))
    }
}

/// 0 unless the task's system call is on a socket that has a timeout for it.
fn socket_timeout(executor: &mut Executor, task: &Task) -> Result<u64, Stop> {
    let (number, [first, _, third]) = executor.blocked_call(task.thread)?;
    let (receiving, sending) = (libc::SO_RCVTIMEO, libc::SO_SNDTIMEO);
    let sockets: &[_] = match number {
        libc::SYS_read | libc::SYS_readv | libc::SYS_preadv2 => &[(first, receiving)],
        libc::SYS_accept | libc::SYS_accept4 => &[(first, receiving)],
        libc::SYS_recvfrom | libc::SYS_recvmsg | libc::SYS_recvmmsg => &[(first, receiving)],
        libc::SYS_write | libc::SYS_writev | libc::SYS_pwritev2 => &[(first, sending)],
        libc::SYS_connect | libc::SYS_sendfile => &[(first, sending)],
        libc::SYS_sendto | libc::SYS_sendmsg | libc::SYS_sendmmsg => &[(first, sending)],
        libc::SYS_splice => &[(first, receiving), (third, sending)],
        _ => &[],
    };
    sockets.iter().try_fold(0, |longest, &(descriptor, option)| {
        Ok(timeout_of(executor, task, descriptor, option)?.max(longest))
    })
}

fn timeout_of(executor: &mut Executor, task: &Task, descriptor: u64, option: i32) -> Result<u64, Stop> {
    let Some(process) = executor.call(libc::SYS_pidfd_open, &[task.process.into()])? else { return Ok(0) };
    let socket = executor.call(libc::SYS_pidfd_getfd, &[process, descriptor])?;
    executor.queue(libc::SYS_close, &[process]);
    let Some(socket) = socket else { return Ok(0) };
    let (time, size) = (executor.put_words(&[0, 0]), executor.put_words(&[16]));
    executor.queue(
        libc::SYS_getsockopt,
        &[socket, libc::SOL_SOCKET as u64, option as u64, time.address, size.address],
    );
    executor.call(libc::SYS_close, &[socket])?;
    let [seconds, _] = executor.get_words(time);
    Ok(Some(seconds.saturating_mul(SECOND)).filter(|&timeout| timeout < NEVER).unwrap_or(0))
}

/// By the monotonic clock, latest first.
pub fn deadlines(timer_list: &str) -> Vec<u64> {
    let number_after =
        |line: &str, words: &str| line.split_once(words)?.1.split(' ').next()?.parse::<u64>().ok();
    let now = timer_list.lines().find_map(|line| number_after(line, "now at ")).unwrap_or(0);
    let waits = timer_list.lines().filter_map(|line| number_after(line, " nsecs [in "));
    let mut deadlines: Vec<_> =
        waits.filter(|&wait| wait < NEVER).map(|wait| now.saturating_add(wait)).collect();
    deadlines.sort_unstable_by(|a, b| b.cmp(a));
    deadlines
}

#[cfg(test)]
mod tests {
    #[test]
    fn timers_of_every_clock_are_placed_on_the_monotonic_one() {
        let list = "now at 1000 nsecs\n # expires at 1500-1550 nsecs [in 500 to 550 nsecs]\n\
            # expires at 99007-99007 nsecs [in 7000 to 7000 nsecs]\n # expires at 1-1 nsecs [in -999 to -999 nsecs]\n\
            # expires at 9223372036854775807-9223372036854775807 nsecs [in 9223372036854774807 to 0 nsecs]";
        assert_eq!(super::deadlines(list), [8000, 1500]);
    }
}
