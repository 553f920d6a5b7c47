//! The fork server. It takes the program's place before `main`, and has each order run by a fork or by a carrier.
//!
//! It is no thread that we schedule, so its calls to libc go straight there.

use alloc::vec::Vec;
use core::ffi::{CStr, c_int};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::{iter, mem, ptr};

use irs_abi::bell::Transport;
use irs_abi::schedule::Ending;
use irs_abi::search::{self, OUTPUT_BYTES, WINDOW_WORDS, Window};
use irs_sched::policy::Choice;

use super::board::Board;
use super::carriers::{Carrier, Carriers};
use super::fibers::{Commission, Layout};
use super::files::Files;
use super::log::Log;
use super::request::Request;
use super::{EXECUTION, Execution, exchange};
use crate::core::{pacing, report};
use crate::link;
use crate::link::settings::SETTINGS;
use crate::os::clock::real_now;
use crate::os::machine::MACHINE;
use crate::os::{cpus, fatal, interpose, sys};

struct Server {
    /// For one execution, in nanoseconds.
    limit: u64,
    window: &'static Window,
    log: &'static Log,
    board: &'static Board,
    input: c_int,
    output: c_int,
    files: Files,
    usual_mask: u64,
    rseq_offset: isize,
}

/// How a child has given control back.
enum Outcome {
    Ended(Ending, c_int),
    /// It is a carrier, and has left the next orders in the window.
    Stopped,
    /// It was a carrier.
    Lost,
}

/// Returns in each fork, and never in the server.
pub fn serve() {
    let (mut server, mut carriers) = (Server::start(), Carriers::default());
    exchange::hand_in(server.window, iter::empty());
    loop {
        let orders = exchange::take_orders(server.window);
        let request = search::frames(&orders).next().and_then(|(order, _)| Request::read(order));
        let request = request.unwrap_or_else(|| fail("read its order"));
        let mut carrier = carriers.find(&request);
        let tries_fibers = orders.len() < WINDOW_WORDS && carrier.as_mut().is_some_and(|it| it.takes_turn());
        let (waiting, start) =
            (carrier.as_ref().and_then(|it| it.process).filter(|_| tries_fibers), real_now());
        server.board.reset(waiting.is_some());
        let child =
            waiting.inspect(|&process| signal(process, libc::SIGCONT)).unwrap_or_else(|| server.fork());
        if child == 0 {
            mem::forget(carriers);
            return server.become_execution(request, tries_fibers);
        }
        let patience = carrier.as_ref().filter(|_| tries_fibers).map_or(u64::MAX, |it| it.patience());
        let outcome = server.await_child(child, patience);
        carrier.into_iter().for_each(|it| server.take_note(it, tries_fibers, child, &outcome, start));
        if waiting.is_some() {
            continue;
        }
        let output = take_output(server.output);
        // A carrier may have mapped the file.
        if server.files.restore() {
            carriers.dismiss_all();
        }
        if let Outcome::Ended(ending, number) = outcome {
            let ending = server.log.ending().map_or((ending, number), |ending| (ending, 0));
            let length = search::REPORT_HEAD + output.len().div_ceil(8) + server.log.length();
            let report = exchange::report(ending, &output, server.log);
            exchange::hand_in(server.window, iter::once(length as u64).chain(report));
        }
    }
}

impl Server {
    fn start() -> Self {
        let window = exchange::open();
        report_modules();
        interpose::look_up_all();
        let log = Log::create().unwrap_or_else(|| fail("map its log"));
        // SAFETY: the name is a C string, and libc's variable has this type.
        let rseq_offset =
            unsafe { interpose::variable(c"__rseq_offset").map_or(0, |offset: *const isize| *offset) };
        Self {
            limit: link::common().0.search_limit.load(Relaxed),
            window,
            log,
            board: &log.board,
            input: keep_input(),
            output: memory_file(c"output"),
            files: Files::save(),
            usual_mask: sys::change_mask(libc::SIG_BLOCK, sys::bit(libc::SIGCHLD)),
            rseq_offset,
        }
    }

    fn fork(&self) -> libc::pid_t {
        self.log.clear();
        // SAFETY: there is one thread, and the descriptor is ours. The program's streams are not yet in use.
        let child = unsafe {
            libc::lseek(self.input, 0, libc::SEEK_SET);
            libc::fork()
        };
        if child < 0 { fail("fork") } else { child }
    }

    fn become_execution(self, Request { prelude, course }: Request, may_carry: bool) {
        let Self { window, log, board, input, output, rseq_offset, .. } = self;
        let commission = may_carry.then(|| {
            let (output, shared_bytes) = (sys::status(output)?, Layout::read()?.shared_bytes);
            let (prelude, output) = (prelude.clone(), (output.st_dev, output.st_ino));
            Some(Commission { prelude, window, board, output, shared_bytes, rseq_offset })
        });
        replace_arguments(&prelude.arguments);
        sys::change_mask(libc::SIG_SETMASK, self.usual_mask);
        // SAFETY: there is one thread, and the descriptors are ours.
        unsafe {
            libc::setpgid(0, 0);
            for (stream, file) in [input, output, output].into_iter().enumerate() {
                libc::dup2(file, stream as c_int);
            }
            libc::close(input);
            libc::close(output);
            SETTINGS.update(|settings| settings.has_weak_memory = prelude.has_weak_memory);
        }
        if !course.steering.stacks.is_empty() {
            drop(super::stack());
        }
        *EXECUTION.lock() = Some(Execution::new(prelude, course, commission.flatten(), log));
        self.files.close();
        keep_to_one_cpu();
    }

    /// `patience` is for one execution of a carrier's. Whatever is left of an execution that has ended is killed.
    fn await_child(&self, child: libc::pid_t, patience: u64) -> Outcome {
        let (board, deadline) = (self.board, real_now().saturating_add(self.limit));
        let (mut seen, mut status) = ((Board::TALKING, 0), 0);
        let mut reap = |options| {
            // SAFETY: the call writes the status alone.
            (unsafe { libc::waitpid(child, &raw mut status, options) } == child).then_some(status)
        };
        let (ending, number) = loop {
            let (now, activity) = (real_now(), board.activity.load(SeqCst));
            seen = if activity == seen.0 && activity != Board::TALKING { seen } else { (activity, now) };
            let end = if board.is_carrying.load(SeqCst) {
                seen.1.saturating_add(patience.min(self.limit))
            } else {
                deadline
            };
            if now >= end
                && board.activity.compare_exchange(activity, Board::DISMISSED, SeqCst, SeqCst).is_ok()
            {
                signal(child, libc::SIGKILL);
                reap(0);
                break (Ending::Hung, 0);
            }
            await_child_signal(end.saturating_sub(now).min(patience));
            match reap(libc::WNOHANG | libc::WUNTRACED) {
                Some(status) if libc::WIFSIGNALED(status) => break (Ending::Signal, libc::WTERMSIG(status)),
                Some(status) if libc::WIFEXITED(status) => break (Ending::Exit, libc::WEXITSTATUS(status)),
                Some(_) if board.is_carrying.load(SeqCst) => return Outcome::Stopped,
                _ => {}
            }
        };
        signal(-child, libc::SIGKILL);
        match board.is_carrying.load(SeqCst) {
            false => Outcome::Ended(ending, number),
            // Only the kernel kills it at such a moment.
            true if board.activity.load(SeqCst) == Board::TALKING => fail("go on"),
            true => Outcome::Lost,
        }
    }

    fn take_note(
        &self,
        carrier: &mut Carrier,
        has_tried: bool,
        child: libc::pid_t,
        outcome: &Outcome,
        start: u64,
    ) {
        if self.board.has_served.load(Relaxed) {
            carrier.note_success();
        }
        match outcome {
            Outcome::Ended(..) if has_tried => carrier.note_setback(),
            Outcome::Ended(..) => carrier.note_fork(real_now() - start),
            Outcome::Lost => carrier.note_loss(),
            Outcome::Stopped => {
                if carrier.process.replace(child).is_none() && self.board.takes_any_phase.load(Relaxed) {
                    carrier.prelude.phase = None;
                }
                if self.board.has_declined.load(Relaxed) {
                    carrier.note_setback();
                }
            }
        }
    }
}

fn signal(process: libc::pid_t, signal: c_int) {
    // SAFETY: it takes no pointer.
    unsafe { libc::kill(process, signal) };
}

/// Waits for at most `limit` nanoseconds.
fn await_child_signal(limit: u64) {
    let (set, limit) = (sys::bit(libc::SIGCHLD), sys::timespec(limit));
    let arguments = [ptr::from_ref(&set).addr(), 0, (&raw const limit).addr(), size_of::<u64>()];
    // SAFETY: the kernel only reads the set and the time.
    unsafe { sys::call(libc::SYS_rt_sigtimedwait, arguments) };
}

pub fn fail(what: &str) -> ! {
    fatal::fail_alone(format_args!("the search cannot {what} in the guest; try more --memory"))
}

/// Lets one server run many tests of a program.
fn replace_arguments(bytes: &[u8]) {
    unsafe extern "C" {
        /// The first argument, which the others follow.
        static program_invocation_name: *mut u8;
    }
    // SAFETY: the monitor sends no more bytes than the arguments have, and `main` has yet to see them.
    unsafe { program_invocation_name.copy_from(bytes.as_ptr(), bytes.len()) };
}

/// The monitor needs them to name lines and variables. Executions find the page taken, and use their own.
fn report_modules() {
    let owner = link::claim();
    // SAFETY: there is one thread.
    unsafe { SETTINGS.update(|settings| settings.owner = owner) };
    link::use_slots_up_to(1);
    report::list_modules();
    link::forked();
    // SAFETY: as above.
    unsafe { SETTINGS.update(|settings| settings.owner = false) };
}

/// One thread runs at a time, so they hand over fastest on one CPU, with no spinning.
fn keep_to_one_cpu() {
    pacing::reset();
    let mut cpus = [0_u64; 16];
    let cpu = cpus::current_cpu() as usize;
    if let Some(word) = cpus.get_mut(cpu / 64) {
        *word = 1 << (cpu % 64);
    }
    // SAFETY: the kernel reads the set, and there is one thread.
    unsafe {
        sys::call(libc::SYS_sched_setaffinity, [0, size_of_val(&cpus), cpus.as_ptr().addr()]);
        SETTINGS.update(|settings| {
            settings.replaces = Some(mem::replace(&mut settings.process_id, sys::process_id()));
            (settings.asked_policy, settings.transport) = (Some(Choice::Serial), Transport::Futex);
        });
        MACHINE.update(|machine| machine.parallelism = 1);
    }
}

pub fn memory_file(name: &CStr) -> c_int {
    // SAFETY: the name is a C string.
    let file = unsafe { libc::memfd_create(name.as_ptr(), libc::MFD_CLOEXEC) };
    if file < 0 { fail("create a file") } else { file }
}

/// Reads standard input to its end, so that each execution can have all of it.
fn keep_input() -> c_int {
    let (file, mut buffer) = (memory_file(c"input"), [0_u8; 1 << 14]);
    // SAFETY: both calls stay within the buffer.
    unsafe {
        while let length @ 1.. = libc::read(0, buffer.as_mut_ptr().cast(), buffer.len()) {
            if libc::write(file, buffer.as_ptr().cast(), length as usize) != length {
                fail("keep the standard input");
            }
        }
    }
    file
}

/// Empties the file, and gives its end.
fn take_output(file: c_int) -> Vec<u8> {
    // SAFETY: the read stays within the bytes.
    unsafe {
        let end = libc::lseek(file, 0, libc::SEEK_END);
        let mut bytes = alloc::vec![0; (end as usize).min(OUTPUT_BYTES)];
        if end > 0 {
            libc::pread(file, bytes.as_mut_ptr().cast(), bytes.len(), end - bytes.len() as i64);
            libc::ftruncate(file, 0);
            libc::lseek(file, 0, libc::SEEK_SET);
        }
        bytes
    }
}
