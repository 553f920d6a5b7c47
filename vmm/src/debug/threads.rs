//! Between the kernel's thread ids and our numbers, which count from 1 in order of creation.

use std::sync::atomic::Ordering::Relaxed;

use irs_abi::debug::Debugged;
use irs_abi::schedule::{Activity, Page};
use irs_sched::Thread;
use irs_trace::MAX_THREADS;

use crate::monitor::Verdict;

/// A thread that the runtime does not schedule has this number plus its id.
const FOREIGN: Thread = 100_000;

pub fn is_foreign(thread: Thread) -> bool {
    thread >= FOREIGN
}

pub fn part(page: &Page, thread: Thread) -> Option<&Debugged> {
    page.slots.get(thread as usize).map(|slot| &slot.debugged)
}

/// The first thread has no slot in the page until the process has events.
fn all(page: &Page) -> impl DoubleEndedIterator<Item = Thread> {
    1..=page.status.created.load(Relaxed).clamp(1, MAX_THREADS)
}

pub fn kernel_id(page: &Page, thread: Thread) -> u32 {
    match part(page, thread) {
        _ if thread == 1 => page.settings.debug.process.load(Relaxed),
        Some(part) => part.kernel_id.load(Relaxed),
        None => thread.saturating_sub(FOREIGN),
    }
}

pub fn number(page: &Page, id: u32) -> Thread {
    all(page).rfind(|&thread| kernel_id(page, thread) == id).unwrap_or(FOREIGN.saturating_add(id))
}

pub fn live(page: &Page) -> impl Iterator<Item = Thread> {
    all(page).filter(|&thread| {
        page.slots[thread as usize].waiting.activity.load(Relaxed) != Activity::Ended as u32
            && kernel_id(page, thread) != 0
    })
}

/// Or another, if that one has ended.
pub fn last_to_run(page: &Page) -> Thread {
    let runner = number(page, page.settings.debug.runner.load(Relaxed));
    live(page).find(|&thread| thread == runner).or_else(|| live(page).next()).unwrap_or(1)
}

/// The thread in which to show a verdict.
pub fn culprit(page: &Page, verdict: &Verdict) -> Thread {
    let waiting = |thread: Thread| &page.slots[thread as usize].waiting;
    let culprit = live(page).find(|&thread| match *verdict {
        Verdict::Stuck(0) => waiting(thread).activity.load(Relaxed) == Activity::Gate as u32,
        Verdict::Stuck(culprit) => thread == culprit,
        Verdict::Departed(role, _) => waiting(thread).role.load(Relaxed) == role,
        Verdict::Failed(_) => false,
    });
    culprit.unwrap_or_else(|| last_to_run(page))
}

/// A tick from which stepping the thread passes its last instruction before the present.
pub fn earlier_tick(page: &Page, thread: Thread) -> u64 {
    let control = &page.settings.debug;
    match part(page, thread) {
        Some(part) if kernel_id(page, thread) != control.runner.load(Relaxed) => part.last_tick.load(Relaxed),
        _ => control.previous.load(Relaxed),
    }
}
