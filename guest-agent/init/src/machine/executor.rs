//! The thread that carries out the monitor's orders.

use std::arch::asm;
use std::fs::File;
use std::io::{self, PipeWriter};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use irs_abi::bell::Bell;
use irs_abi::lockstep;
use irs_abi::machine::{Handles, Order, Slot};

use super::hpet::Hpet;
use super::hypercall::Hypercalls;
use super::perf::Events;
use super::{filter, idle};
use crate::sys;

pub struct Executor {
    hypercalls: &'static Hypercalls,
    /// In lockstep the monitor needs neither.
    instruments: Option<(Events, Hpet)>,
    handles: Handles<u64>,
}

/// From here on it is the monitor's to use and close.
fn give(file: File) -> u64 {
    file.into_raw_fd() as u64
}

impl Executor {
    /// To be called before any thread starts, so that all have a signal blocked.
    pub fn new(program: libc::pid_t, input: PipeWriter, hypercalls: &'static Hypercalls) -> io::Result<Self> {
        let handles = Handles {
            scratch: hypercalls.mailbox.scratch.as_ptr() as u64,
            program: program as u64,
            input_reads: give(report_reads(&input)?),
            input: input.into_raw_fd() as u64,
            stops: hypercalls.stops.as_raw_fd() as u64,
            ..Handles::default()
        };
        Ok(Self { hypercalls, instruments: None, handles })
    }

    /// Prepares all by which the monitor schedules a guest that has one CPU. Returns the timer of time slices.
    pub fn take_on_scheduling(&mut self, hpet: Hpet) -> io::Result<File> {
        let events = Events::open()?;
        let (idle_thread, idle) = idle::start(hpet, self.hypercalls)?;
        let slice_timer = timer()?;
        self.handles = Handles {
            idle_thread: idle_thread as u64,
            sample_ids: events.sample_ids,
            log: events.log.event.as_raw_fd() as u64,
            alarms: events.alarms.event.as_raw_fd() as u64,
            calls: give(filter::listener(self.handles.program as libc::pid_t)?),
            idle: give(idle),
            timers: [slice_timer.try_clone()?, timer()?, timer()?].map(give),
            ..self.handles
        };
        self.instruments = Some((events, hpet));
        Ok(slice_timer)
    }

    pub fn open_doorbell(&mut self) -> io::Result<()> {
        self.handles.doorbell = give(File::open(sys::path(lockstep::FILE.to_bytes()))?);
        Ok(())
    }

    pub fn run(self, after_first_call: impl FnOnce()) {
        let (mailbox, mut after_first_call) = (self.hypercalls.mailbox, Some(after_first_call));
        // SAFETY: the two have one layout, and the monitor reads the target only during a hypercall.
        unsafe { std::ptr::copy(&self.handles, std::ptr::from_ref(&mailbox.handles).cast_mut().cast(), 1) };
        loop {
            if let Some((events, _)) = &self.instruments {
                let log_words = events.log.drain(&mailbox.records);
                mailbox.log_words.store(log_words as u64, Relaxed);
                mailbox.alarm_words.store(events.alarms.drain(&mailbox.records[log_words..]) as u64, Relaxed);
            }
            self.hypercalls.call(Bell::Call);
            after_first_call.take().into_iter().for_each(|act| act());
            for slot in mailbox.orders.iter().take(mailbox.order_count.load(Relaxed) as usize) {
                slot.result.store(self.carry_out(slot) as u64, Relaxed);
            }
        }
    }

    fn carry_out(&self, slot: &Slot) -> i64 {
        let [a, b, c, d, e, f] = slot.arguments.each_ref().map(|argument| argument.load(Relaxed));
        let mut result = 0;
        match (Order::from_word(slot.order.load(Relaxed)), &self.instruments) {
            // SAFETY: the monitor owns all of the guest, and points the kernel only at the scratch space.
            (Some(Order::Syscall(number)), _) => unsafe {
                asm!("syscall", inlateout("rax") i64::from(number) => result, in("rdi") a, in("rsi") b, in("rdx") c,
                    in("r10") d, in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _, options(nostack));
            },
            // SAFETY: it only counts a register down, with one instruction for each step.
            (Some(Order::Spin), _) => unsafe {
                asm!("2: loop 2b", inout("rcx") a + 1 => _, options(nomem, nostack))
            },
            (Some(Order::SkipTime), Some((_, hpet))) => hpet.skip(a, idle::COMPARATOR.load(SeqCst)),
            (Some(Order::RunClock), Some((_, hpet))) => hpet.run(a != 0),
            (Some(Order::Watch), Some((events, _))) => {
                result = match events.watch(a as i32, b) {
                    Ok(watch) => watch.into_raw_fd().into(),
                    Err(error) => -i64::from(error.raw_os_error().unwrap_or(libc::EIO)),
                }
            }
            _ => result = -i64::from(libc::ENOSYS),
        }
        result
    }
}

/// A pipe signals its writer at every attempt to read, even one that finds nothing.
fn report_reads(pipe: &PipeWriter) -> io::Result<File> {
    let signals = sys::signal_file(libc::SIGIO)?;
    sys::fcntl(pipe, libc::F_SETOWN, std::process::id() as i32)?;
    sys::fcntl(pipe, libc::F_SETFL, libc::O_NONBLOCK | libc::O_ASYNC)?;
    Ok(signals)
}

fn timer() -> io::Result<File> {
    // SAFETY: takes no pointer, and the descriptor is new.
    unsafe { sys::own(libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC | libc::TFD_NONBLOCK)) }
}
