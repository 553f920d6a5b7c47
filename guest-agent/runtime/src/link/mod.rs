//! The way to the monitor: the shared page, and hypercalls.
//!
//! Every process has a whole [`Page`] of private memory. The one that claims the shared page maps that
//! over its own, piece by piece, since a guest kernel pays for each page of it that is mapped.

pub mod points;
pub mod settings;

use alloc::ffi::CString;
use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::mem::offset_of;
use core::num::NonZero;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use irs_abi::bell::{BELL_PORT, Bell, Header, Transport};
use irs_abi::journal::Journal;
use irs_abi::misses::{self, Misses};
use irs_abi::oversight::Oversight;
use irs_abi::region;
use irs_abi::schedule::{Call, Caveat, Page, Slot};
use irs_abi::search::Window;
use irs_sched::Thread;

use crate::os::lock::Mutex;
use crate::os::sys::{self, File, PAGE};
use crate::os::{fatal, spin};

/// Our view: the region's header, its first page of the schedule, the oversight, and then the
/// process's own page.
const HEADER_AT: usize = 0;
const COMMON_AT: usize = PAGE;
const OVERSIGHT_AT: usize = 2 * PAGE;
const OWN_AT: usize = OVERSIGHT_AT + size_of::<Oversight>();

#[repr(align(4096))]
struct Unlinked(#[allow(dead_code)] UnsafeCell<[u8; OWN_AT]>);

// SAFETY: it is only reached as atomics.
unsafe impl Sync for Unlinked {}

/// Stands in for the start of the view in a process that never opens one.
static UNLINKED: Unlinked = Unlinked(UnsafeCell::new([0; OWN_AT]));
static VIEW: AtomicPtr<Unlinked> = AtomicPtr::new((&raw const UNLINKED).cast_mut());
static JOURNAL: AtomicUsize = AtomicUsize::new(0);
static BACKING: Mutex<Option<Backing>> = Mutex::new(None);

struct Backing {
    path: CString,
    offset: usize,
    /// How much of the process's own page is the shared one.
    shared_bytes: usize,
}

impl Backing {
    fn map(&self, part: usize, place: Range<usize>) {
        self.map_all([(part, place)]);
    }

    fn map_all<const N: usize>(&self, parts: [(usize, Range<usize>); N]) {
        // SAFETY: every place that this file passes is reserved for the purpose, and not yet in use.
        let map_one = |file: &File, (part, place)| unsafe { file.map_over(place, self.offset + part) };
        let map = |file: File| parts.into_iter().all(|part: (usize, _)| map_one(&file, part));
        if !File::open(&self.path, libc::O_RDWR).is_some_and(map) {
            fatal::fail_alone(format_args!("cannot map the memory shared with irs-vmm from {:?}", self.path));
        }
    }

    fn share(&self, part: Range<usize>) {
        let own = view() + OWN_AT;
        self.map(region::SCHEDULE.start + part.start, own + part.start..own + part.end);
    }
}

#[inline(always)]
fn view() -> usize {
    VIEW.load(Relaxed) as usize
}

fn reserve(length: usize) -> usize {
    sys::reserve(None, length).unwrap_or_else(|| fatal::fail_alone(format_args!("out of address space")))
}

/// Sets up the view. `location` is the value of [`region::LOCATION_VARIABLE`], under irs-vmm.
pub fn open(location: Option<&CStr>) {
    let view = reserve(OWN_AT + size_of::<Page>());
    VIEW.store(view as *mut Unlinked, Relaxed);
    let Some(text) = location else { return };
    let parsed = text.to_bytes().split_at_checked(16).and_then(|(offset, path)| {
        let offset = usize::from_str_radix(str::from_utf8(offset).ok()?, 16).ok()?;
        Some(Backing { path: CString::new(path).ok()?, offset, shared_bytes: 0 })
    });
    let Some(location) = parsed else { fatal::fail_alone(format_args!("{text:?} names no shared memory")) };
    location.map_all([
        (region::HEADER.start, view + HEADER_AT..view + COMMON_AT),
        (region::SCHEDULE.start, view + COMMON_AT..view + OVERSIGHT_AT),
        (region::OVERSIGHT.start, view + OVERSIGHT_AT..view + OWN_AT),
    ]);
    *BACKING.lock() = Some(location);
}

pub fn header() -> &'static Header {
    // SAFETY: the view is never unmapped, and any bytes are a valid header.
    unsafe { &*((view() + HEADER_AT) as *const Header) }
}

pub fn misses() -> &'static Misses {
    // SAFETY: as for `header`, in whose page they lie.
    unsafe { &*((view() + HEADER_AT + misses::OFFSET - region::HEADER.start) as *const Misses) }
}

/// The settings and status of the shared page, whichever process owns it.
pub fn common() -> (&'static irs_abi::schedule::Settings, &'static irs_abi::schedule::Status) {
    let start = view() + COMMON_AT;
    // SAFETY: as for `header`; both lie in the first page of the schedule.
    unsafe {
        (
            &*((start + offset_of!(Page, settings)) as *const _),
            &*((start + offset_of!(Page, status)) as *const _),
        )
    }
}

pub fn oversight() -> &'static Oversight {
    // SAFETY: as for `header`.
    unsafe { &*((view() + OVERSIGHT_AT) as *const Oversight) }
}

#[inline(always)]
pub fn page() -> &'static Page {
    // SAFETY: as for `header`.
    unsafe { &*((view() + OWN_AT) as *const Page) }
}

#[inline(always)]
pub fn slot(thread: Thread) -> &'static Slot {
    &page().slots[thread as usize]
}

pub fn add_caveat(caveat: Caveat) {
    common().1.caveats.fetch_or(1 << caveat as u32, Relaxed);
}

/// Makes the shared page this process's, unless another came first.
pub fn claim() -> bool {
    common().1.owner.compare_exchange(0, sys::process_id() as u32, SeqCst, SeqCst).is_ok()
}

/// For the page's owner, before it writes to the log.
pub fn share_log() {
    BACKING.lock().as_ref().inspect(|location| location.share(offset_of!(Page, log)..size_of::<Page>()));
}

pub fn map_journal() {
    JOURNAL.store(map_part(region::JOURNAL.start, size_of::<Journal>()), Relaxed);
}

/// Only after [`map_journal`].
pub fn journal() -> &'static Journal {
    let address = NonZero::new(JOURNAL.load(Relaxed)).expect("the journal has been mapped");
    // SAFETY: the mapping stays, and any bytes are valid.
    unsafe { &*(address.get() as *const Journal) }
}

/// Must come before any use of a slot.
pub fn use_slots_up_to(highest: Thread) {
    share_slots_up_to(highest);
    page().status.highest.fetch_max(highest, Relaxed);
}

/// For threads that are processes, since none would see what another maps later.
pub fn share_all_slots() {
    share_slots_up_to(irs_trace::MAX_THREADS);
}

fn share_slots_up_to(highest: Thread) {
    let mut location = BACKING.lock();
    if let Some(location) = location.as_mut().filter(|_| settings::get().owner) {
        let needed = offset_of!(Page, slots) + (highest as usize + 1) * size_of::<Slot>();
        if needed > location.shared_bytes {
            // A page boundary is never within a slot.
            let end = (2 * needed).next_multiple_of(PAGE).min(offset_of!(Page, log));
            location.share(location.shared_bytes..end);
            location.shared_bytes = end;
        }
    }
}

/// Maps a part of the region for good, and gives its address.
pub fn map_part(offset: usize, length: usize) -> usize {
    let start = reserve(length);
    BACKING.lock().as_ref().inspect(|location| location.map(offset, start..start + length));
    start
}

/// The compiled `--trace`.
pub fn plan_bytes() -> &'static [u8] {
    let length = common().0.plan_bytes.load(Relaxed) as usize;
    if length == 0 {
        return &[];
    }
    let start = map_part(region::PLAN.start, length);
    // SAFETY: the mapping stays, and the monitor wrote it before the program started.
    unsafe { core::slice::from_raw_parts(start as *const u8, length) }
}

pub fn search_window() -> &'static Window {
    let start = reserve(region::SEARCH.len());
    let place = start..start + region::SEARCH.len();
    BACKING.lock().iter().for_each(|location| location.map(region::SEARCH.start, place.clone()));
    // SAFETY: the mapping stays, and any bytes are a valid window.
    unsafe { &*(start as *const Window) }
}

/// In the child of a fork: leaves the shared page to the parent.
pub fn forked() {
    let own = view() + OWN_AT;
    // SAFETY: zeroes are a valid page, and the only thread sets up its slot anew.
    unsafe { sys::replace_with_zeroes(own..own + size_of::<Page>()) };
}

/// Makes a hypercall through `caller`'s mailbox and waits for the answer. For the page's owner alone.
pub fn call(caller: Thread, call: Call, words: [u64; 2]) -> [u64; 2] {
    let mailbox = &slot(caller).mailbox;
    post(caller, call, words);
    let answered = || mailbox.call.load(Acquire) == Call::None as u64;
    while !spin::before_sleep(answered) {
        sys::yield_cpu();
    }
    mailbox.words.each_ref().map(|word| word.load(Relaxed))
}

pub fn post(caller: Thread, call: Call, words: [u64; 2]) {
    let mailbox = &slot(caller).mailbox;
    mailbox.words.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
    mailbox.call.store(call as u64, Release);
    page().pending[caller as usize / 64].fetch_or(1 << (caller % 64), SeqCst);
    ring();
}

pub fn ring() {
    ring_by(settings::get().transport);
}

pub fn ring_by(transport: Transport) {
    if transport == Transport::Futex {
        header().rung.fetch_or(1 << Bell::Call as u32, SeqCst);
        sys::futex_wake_other_process(&header().rung);
    } else {
        sys::out_byte(BELL_PORT, Bell::Call as u8);
    }
}
