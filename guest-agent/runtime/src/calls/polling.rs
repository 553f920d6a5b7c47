//! `poll`, `select` and `epoll_wait`: tried with no timeout during the turn, and timed by the virtual clock.

use alloc::vec::Vec;
use core::ffi::c_int;
use core::ptr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use irs_sched::Kind;
use irs_sched::engine::{Object, Wait, WaitKind};
use irs_sched::journal::{Action, Reply};
use irs_sched::policy::TurnOutcome;
use libc::{epoll_event, fd_set, iovec, nfds_t, pollfd, sigset_t, timespec, timeval};

use super::descriptors::{changing_readiness, is_ordering};
use super::exchange::Exchange;
use super::scripted::{self, Polled};
use super::time::{duration_of, with_timespec};
use super::{error_of, input, signals};
use crate::core::delivery::backstop;
use crate::core::guard::{Limits, Probe, RuntimeGuard, WakeReason};
use crate::core::{process, thread};
use crate::link::settings;
use crate::os::errno::fail_with;
use crate::os::park::Woken;
use crate::os::sys::{self, MILLISECOND};

static EPOLL_WATCHES_STANDARD_STREAM: AtomicBool = AtomicBool::new(false);
static EPOLL_WATCHES_INPUT: AtomicBool = AtomicBool::new(false);

/// Waits up to `limit` milliseconds for any of the descriptors.
pub fn probe(watched: &mut [pollfd], limit: c_int) -> Woken {
    // SAFETY: the kernel writes within `watched`.
    match unsafe { sys::call(libc::SYS_poll, [watched.as_mut_ptr() as usize, watched.len(), limit as usize]) }
    {
        0 => Woken::TimedOut,
        1.. => Woken::Notified,
        _ => Woken::Interrupted,
    }
}

pub fn duration_of_timeval(time: timeval) -> u64 {
    (time.tv_sec.max(0) as u64).saturating_mul(sys::SECOND).saturating_add(time.tv_usec.max(0) as u64 * 1000)
}

fn duration_of_milliseconds(limit: c_int) -> Option<u64> {
    u64::try_from(limit).ok().map(|limit| limit * MILLISECOND)
}

struct Watch<'a> {
    polled: Polled<'a>,
    /// Marks nothing as ready, which a call that a script has timed out was never made to do.
    clear: &'a dyn Fn(),
    descriptors: Vec<pollfd>,
    duration: Option<u64>,
    /// The signals to block during the wait, if not the thread's own.
    mask: *const sigset_t,
    external: bool,
    reads_input: bool,
}

/// A place that a call fills in.
fn items<T>(start: *mut T, count: usize) -> iovec {
    iovec { iov_base: start.cast(), iov_len: if start.is_null() { 0 } else { count * size_of::<T>() } }
}

impl<'a> Watch<'a> {
    fn new(
        parts: &'a [iovec],
        clear: &'a dyn Fn(),
        descriptors: Vec<pollfd>,
        duration: Option<u64>,
        mask: *const sigset_t,
    ) -> Self {
        let external = descriptors.iter().any(|watched| (0..=2).contains(&watched.fd));
        let reads_input =
            descriptors.iter().any(|watched| watched.fd == 0 && watched.events & libc::POLLIN != 0);
        Self {
            reads_input,
            polled: Polled { result: 0, parts, item_bytes: None },
            clear,
            descriptors,
            duration,
            mask,
            external,
        }
    }

    /// `call` is the program's call with a given timeout. It gives 0 if nothing is ready.
    unsafe fn wait(self, mut call: impl FnMut(Option<u64>) -> c_int) -> c_int {
        let mut call = |duration| backstop::unseen_by_libc(duration, &mut call);
        if self.reads_input && thread::current().is_some() {
            input::await_more(0);
        }
        let matters = is_ordering()
            || (!settings::get().real_time && self.duration.is_some_and(|duration| duration > 0));
        let Some(mut runtime) = matters.then(RuntimeGuard::enter).flatten() else {
            return call(self.duration);
        };
        let is_ready = |limit| match self.mask.as_ref() {
            Some(mask) if sys::pending_signals() & !signals::bits(mask) != 0 => Woken::Notified,
            _ => probe(&mut self.descriptors.clone(), limit),
        };
        let limits = Limits {
            deadline: self
                .duration
                .filter(|&duration| duration > 0)
                .map(|duration| runtime.deadline_in(duration)),
            probe: Some(Probe { is_ready: &is_ready, can_wait: true, external: self.external }),
            interruptible: Some(|| true),
            cancellable: true,
        };
        let mut exchange = Exchange::begin(runtime.me, Action::Poll, self.external);
        let mut polled = self.polled;
        let outcome = runtime.wait(Kind::Io, &limits, |op| {
            op.touch(Object::Io);
            if op.is_cancelled() {
                return Ok(Err(WakeReason::Cancelled));
            }
            let is_done = exchange.is_ready(op, || {
                polled.result = call(Some(0));
                polled.result != 0 || self.duration == Some(0)
            });
            let found_nothing = match exchange.script.as_ref().map(|script| script.reply) {
                // It let in a signal that was blocked.
                Some(Reply::Failed(_)) if !self.mask.is_null() => (call(Some(0)), false).1,
                Some(reply) => reply == Reply::Returned(0),
                None => polled.result == 0,
            };
            if found_nothing || !is_done {
                op.outcome = TurnOutcome::Yielded;
            }
            if is_done { Ok(Ok(())) } else { op.wait(Wait::Retry(WaitKind::Io, Object::Io)) }
        });
        drop(self.descriptors);
        match outcome.inspect_err(|&reason| exchange.give_up(reason)) {
            Ok(()) => scripted::perform(exchange, polled, |finish| finish()) as c_int,
            Err(WakeReason::TimedOut) => {
                (self.clear)();
                0
            }
            Err(reason) => fail_with(error_of(runtime, reason)),
        }
    }
}

unsafe fn poll_for(
    watched: *mut pollfd,
    count: nfds_t,
    duration: Option<u64>,
    mask: *const sigset_t,
) -> c_int {
    let descriptors = (0..count as usize).map(|index| *watched.add(index)).collect();
    let clear = || (0..count as usize).for_each(|index| (*watched.add(index)).revents = 0);
    Watch::new(&[items(watched, count as usize)], &clear, descriptors, duration, mask)
        .wait(|duration| with_timespec(duration, |time| real!(ppoll(watched, count, time, mask))))
}

unsafe fn select_for(
    count: c_int,
    sets: [*mut fd_set; 3],
    duration: Option<u64>,
    mask: *const sigset_t,
) -> c_int {
    // The sets may be of any size, so they are taken as words.
    let words = (count.max(0) as usize).div_ceil(64);
    let asked = sets.map(|set| {
        (0..words).filter(|_| !set.is_null()).map(|word| *set.cast::<u64>().add(word)).collect::<Vec<_>>()
    });
    let descriptors =
        asked.iter().zip([libc::POLLIN, libc::POLLOUT, libc::POLLPRI]).flat_map(|(set, events)| {
            let is_set =
                |&fd: &c_int| set.get(fd as usize / 64).is_some_and(|word| word >> (fd % 64) & 1 != 0);
            (0..count).filter(is_set).map(move |fd| pollfd { fd, events, revents: 0 })
        });
    let parts = sets.map(|set| items(set.cast::<u64>(), words));
    let clear = || {
        parts
            .iter()
            .filter(|part| part.iov_len > 0)
            .for_each(|part| part.iov_base.write_bytes(0, part.iov_len))
    };
    Watch::new(&parts, &clear, descriptors.collect(), duration, mask).wait(|duration| {
        for (set, asked) in sets.into_iter().zip(&asked).filter(|(set, _)| !set.is_null()) {
            set.cast::<u64>().copy_from_nonoverlapping(asked.as_ptr(), asked.len());
        }
        with_timespec(duration, |time| real!(pselect(count, sets[0], sets[1], sets[2], time, mask)))
    })
}

pub unsafe fn epoll_for(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    duration: Option<u64>,
    mask: *const sigset_t,
) -> c_int {
    let descriptors = alloc::vec![pollfd { fd: epoll, events: libc::POLLIN, revents: 0 }];
    let external = EPOLL_WATCHES_STANDARD_STREAM.load(Relaxed);
    let parts = [items(events, room.max(0) as usize)];
    let polled = Polled { result: 0, parts: &parts, item_bytes: Some(size_of::<epoll_event>()) };
    Watch {
        polled,
        clear: &|| {},
        descriptors,
        duration,
        mask,
        external,
        reads_input: EPOLL_WATCHES_INPUT.load(Relaxed),
    }
    .wait(|duration| {
        let limit = duration.map_or(-1, |it| it.div_ceil(MILLISECOND).min(c_int::MAX as u64) as c_int);
        let ready = real!(epoll_pwait(epoll, events, room, limit, mask));
        // The kernel's order depends on the tries that found nothing, which a replay does not make.
        if ready > 1 && !settings::get().is_old_format && process::has_had_threads() {
            core::slice::from_raw_parts_mut(events, ready as usize)
                .sort_unstable_by_key(|event| (event.u64, event.events));
        }
        ready
    })
}

pub unsafe extern "C" fn poll(watched: *mut pollfd, count: nfds_t, limit: c_int) -> c_int {
    poll_for(watched, count, duration_of_milliseconds(limit), ptr::null())
}

pub unsafe extern "C" fn __poll_chk(watched: *mut pollfd, count: nfds_t, limit: c_int, room: usize) -> c_int {
    if room / size_of::<pollfd>() < count as usize {
        return real!(__poll_chk(watched, count, limit, room));
    }
    poll_for(watched, count, duration_of_milliseconds(limit), ptr::null())
}

pub unsafe extern "C" fn ppoll(
    watched: *mut pollfd,
    count: nfds_t,
    time: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    duration_of(time).map_or_else(fail_with, |duration| poll_for(watched, count, duration, mask))
}

pub unsafe extern "C" fn select(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    time: *mut timeval,
) -> c_int {
    let ready = select_for(
        count,
        [read, write, except],
        time.as_ref().copied().map(duration_of_timeval),
        ptr::null(),
    );
    if let Some(time) = time.as_mut().filter(|_| ready == 0) {
        *time = timeval { tv_sec: 0, tv_usec: 0 };
    }
    ready
}

pub unsafe extern "C" fn pselect(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    time: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    duration_of(time)
        .map_or_else(fail_with, |duration| select_for(count, [read, write, except], duration, mask))
}

pub unsafe extern "C" fn epoll_wait(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    limit: c_int,
) -> c_int {
    epoll_for(epoll, events, room, duration_of_milliseconds(limit), ptr::null())
}

pub unsafe extern "C" fn epoll_pwait(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    limit: c_int,
    mask: *const sigset_t,
) -> c_int {
    epoll_for(epoll, events, room, duration_of_milliseconds(limit), mask)
}

pub unsafe extern "C" fn epoll_ctl(
    epoll: c_int,
    operation: c_int,
    fd: c_int,
    event: *mut epoll_event,
) -> c_int {
    EPOLL_WATCHES_INPUT.fetch_or(fd == 0, Relaxed);
    EPOLL_WATCHES_STANDARD_STREAM.fetch_or((0..=2).contains(&fd), Relaxed);
    changing_readiness(|| real!(epoll_ctl(epoll, operation, fd, event)))
}
