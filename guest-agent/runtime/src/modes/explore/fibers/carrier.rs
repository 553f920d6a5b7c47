//! Becoming a carrier, and serving the monitor's orders as one.
//!
//! The window passes between the server and a carrier with the monitor's orders still in it. The server continues the
//! carrier, which stops itself at an order that it cannot serve.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use irs_abi::oversight::Cause;
use irs_abi::schedule::Ending;
use irs_abi::search::{self, LOG_WORDS, OUTPUT_BYTES, WINDOW_WORDS, Window};

use super::layout::{self, Layout};
use super::{die, execute, kernel, leave_program, thread_pointer, with_snapshot};
use crate::core::{delivery, pacing, process, thread, virtual_time};
use crate::link;
use crate::modes::explore::board::Board;
use crate::modes::explore::log::Log;
use crate::modes::explore::request::{Prelude, Request};
use crate::modes::explore::{exchange, time, with};
use crate::os::sys::{self, PAGE};
use crate::os::{dispatch, procfs};

/// A carrier may keep one part in so many of the memory that the program is shown.
const SHARE_OF_MEMORY: usize = 32;
const REPORT_WORDS: usize = WINDOW_WORDS + LOG_WORDS + OUTPUT_BYTES;

/// What a fork needs to become a carrier.
pub struct Commission {
    pub prelude: Prelude,
    pub window: &'static Window,
    pub board: &'static Board,
    /// The device and inode of standard output and error.
    pub output: (u64, u64),
    /// As the server's [`Layout`] has it.
    pub shared_bytes: usize,
    /// From the thread pointer to where the kernel writes the number of the CPU.
    pub rseq_offset: isize,
}

struct Carrier {
    commission: Commission,
    layout: Layout,
    log: &'static Log,
    /// What was logged before the first thread.
    logged: Vec<u64>,
    unused: Range<usize>,
    most_pages: usize,
}

/// A doubt is a sign of something that memory does not hold. Atomics that we do not see are in memory all the same.
pub fn are_allowed() -> bool {
    let oversight = link::oversight();
    oversight.only_forks.load(Relaxed) == 0
        && oversight.causes.load(Relaxed) & !Cause::UnseenAtomics.bit() == 0
}

/// For the creation of the first thread. Gives `false` if this is to stay an ordinary execution. Else it returns `true` in
/// each execution that the process carries, which has its order by then.
pub fn carry(commission: Commission) -> bool {
    let Some(carrier) = Carrier::new(commission) else { return false };
    let board = carrier.commission.board;
    board.takes_any_phase.store(carrier.commission.prelude.phase.is_none(), Relaxed);
    board.is_carrying.store(true, SeqCst);
    // Other processes are to know that we wait for no time.
    pacing::join();
    // SAFETY: no execution uses a descriptor, and their locks and ports must be free for the forks. There is one thread.
    unsafe {
        sys::call(libc::SYS_prctl, [libc::PR_SET_PDEATHSIG as usize, libc::SIGKILL as usize]);
        if sys::call(libc::SYS_close_range, [0, u32::MAX as usize, 0]) != 0 {
            die();
        }
        leave_program(serve, Box::leak(Box::new(carrier)));
    }
    true
}

impl Carrier {
    fn new(mut commission: Commission) -> Option<Self> {
        let me = thread::current().filter(|me| me.number == 1 && !me.local().in_runtime.get())?;
        let has_signals = delivery::is_in_use() || process::may_get_signals() || sys::pending_signals() != 0;
        if !are_allowed()
            || !dispatch::is_on()
            || has_signals
            || has_seen_id()
            || procfs::kernel_threads() != 1
        {
            return None;
        }
        let budget = link::oversight().memory_bytes.load(Relaxed) as usize / SHARE_OF_MEMORY;
        let most_pages = budget.checked_sub(layout::resident_bytes()?)? / PAGE / 2;
        kernel::copy_state(commission.output)?;
        let mut layout = Layout::read().filter(|layout| layout.shared_bytes == commission.shared_bytes)?;
        layout.fix_stack()?;
        let (log, skipped) =
            (with(|execution| execution.log), time::words_of_phase(commission.prelude.phase).count());
        if !virtual_time::HAS_USED_PHASE.load(Relaxed) {
            commission.prelude.phase = None;
        }
        let unused = me.local().with_heap(|heap| heap.used().end.next_multiple_of(PAGE)..heap.placed().start);
        let logged = log.words().skip(skipped).collect();
        (!log.is_cut_short()).then_some(Self { commission, layout, log, logged, unused, most_pages })
    }

    /// Adds the execution's report. Gives `None` for an order that is not for us, and else whether it was served.
    fn run(&self, order: &[AtomicU64], reports: &mut Reports) -> Option<bool> {
        let has_passed = self.take_order(order).map(|()| {
            // SAFETY: the memory has been put back since the last, and all that was allocated since is the execution's.
            let has_passed = unsafe { execute() };
            has_passed && are_allowed() && !has_seen_id() && self.log.ending().is_none()
        });
        if has_passed == Some(true) {
            kernel::with_output(|output| reports.add(exchange::report((Ending::Exit, 0), output, self.log)));
        }
        // SAFETY: nothing that we hold was allocated after the snapshot.
        if !with_snapshot(|snapshot| unsafe { snapshot.restore() }) {
            die();
        }
        has_passed
    }

    fn take_order(&self, order: &[AtomicU64]) -> Option<()> {
        let words: Vec<_> = order.iter().map(|word| word.load(Relaxed)).collect();
        let Request { prelude, course } = Request::read(&words)?;
        (self.commission.prelude.serves(&prelude) && !course.wants_stacks()).then_some(())?;
        self.log.clear();
        time::set_phase(prelude.phase, self.log);
        self.log.append(self.logged.iter().copied());
        with(|execution| execution.follow(course));
        Some(())
    }
}

/// Each fork has an id of its own, and so a program that goes by it does not repeat.
fn has_seen_id() -> bool {
    process::HAS_SHOWN_ID.load(Relaxed)
}

/// Reports that wait to be handed in, in memory that is not put back.
struct Reports {
    words: &'static mut [u64],
    length: usize,
}

impl Reports {
    fn add(&mut self, report: impl Iterator<Item = u64>) {
        let room = &mut self.words[self.length + 1..];
        let length = report.fold(0, |at, word| (room[at] = word, at + 1).1);
        self.words[self.length] = length as u64 | search::IN_FIBERS;
        self.length += 1 + length;
    }
}

extern "C" fn serve(carrier: &'static Carrier) -> ! {
    let Commission { window, board, rseq_offset, .. } = carrier.commission;
    let Some(start) = sys::reserve(None, REPORT_WORDS * size_of::<u64>()) else { die() };
    // SAFETY: the memory is fresh, and never unmapped.
    let words = unsafe { core::slice::from_raw_parts_mut(start as *mut u64, REPORT_WORDS) };
    let (mut reports, mut activity) = (Reports { words, length: 0 }, 1);
    let rseq_area = thread_pointer::get().wrapping_add_signed(rseq_offset);
    // SAFETY: `leave_program` has seen to the faults and the stack.
    let take = |it: &mut super::Snapshot| unsafe {
        it.take(&carrier.layout, carrier.unused.clone(), rseq_area, carrier.most_pages)
    };
    if !with_snapshot(take) {
        die();
    }
    let advance = |activity| board.advance(activity) || die();
    loop {
        let mut last = None;
        for order in window.orders() {
            activity += 1;
            advance(activity);
            last = carrier.run(order, &mut reports);
            if last != Some(true) || reports.length >= WINDOW_WORDS / 2 {
                break;
            }
        }
        if reports.length == 0 {
            board.has_declined.store(last.is_some(), Relaxed);
            sys::raise(libc::SIGSTOP);
            continue;
        }
        board.has_served.store(true, Relaxed);
        advance(Board::TALKING);
        exchange::hand_in(window, reports.words[..core::mem::take(&mut reports.length)].iter().copied());
        advance(activity);
    }
}
