//! What the guest's threads do, as events for the machine's owner, and which of them are held back.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use irs_abi::lockstep::Call;
use irs_trace::MAX_THREADS;

use super::breakpoints::Image;
use super::marks::Marks;
use crate::machine::repeating::Event;

/// On hardware the vDSO makes these needless, so they are not counted.
const CLOCK_READS: [i64; 3] = [libc::SYS_clock_gettime, libc::SYS_gettimeofday, libc::SYS_time];
/// A thread that is none of the guest's.
const NOBODY: u32 = u32::MAX;

#[derive(Default)]
pub struct Threads {
    pub events: Vec<Event>,
    /// Whether the owner must see the events before any thread goes on.
    pub is_urgent: bool,
    /// Whether a thread that was held no longer is.
    pub has_released: bool,
    pub marks: Marks,
    /// By thread: after how many more system calls it is due.
    watches: HashMap<u32, u64>,
    held: HashSet<u32>,
    /// By thread, for those that the program has.
    processes: HashMap<u32, u32>,
    /// By process: how many threads it has, and at which stop its program began.
    images: HashMap<u32, (u32, u64)>,
    /// The one that has run since the last switch.
    running: Option<u32>,
}

impl Threads {
    pub fn watch(&mut self, thread: u32, calls: u64) {
        self.watches.insert(thread, calls);
    }

    pub fn set_held(&mut self, thread: u32, is_held: bool) {
        if is_held {
            self.held.insert(thread);
        } else {
            self.has_released |= self.held.remove(&thread);
        }
    }

    pub fn is_held(&self, thread: u32) -> bool {
        self.held.contains(&thread) || self.marks.holds(thread)
    }

    pub fn tell(&mut self, event: Event) {
        self.events.push(event);
        self.is_urgent = true;
    }

    pub fn count(&self) -> usize {
        self.processes.len()
    }

    pub fn process_of(&self, thread: u32) -> u32 {
        self.processes.get(&thread).copied().unwrap_or(thread)
    }

    pub fn image(&self, process: u32) -> Image {
        (process, self.images.get(&process).map_or(0, |image| image.1))
    }

    pub fn add(&mut self, thread: u32, process: u32, stops: u64) {
        self.forget(thread);
        self.processes.insert(thread, process);
        self.images.entry(process).or_insert((0, stops)).0 += 1;
    }

    /// After `execve`, which leaves a process one thread.
    pub fn begin_program(&mut self, process: u32, stops: u64) {
        self.processes.insert(process, process);
        self.images.insert(process, (1, stops));
        self.marks.forget_process(process);
    }

    pub fn forget(&mut self, thread: u32) {
        if let Some(process) = self.processes.remove(&thread)
            && let Entry::Occupied(mut image) = self.images.entry(process)
        {
            image.get_mut().0 -= 1;
            if image.get().0 == 0 {
                image.remove();
                self.marks.forget_process(process);
            }
        }
        self.watches.remove(&thread);
        self.held.remove(&thread);
        self.marks.forget_thread(thread);
    }

    /// The time from here on is this thread's.
    pub fn run(&mut self, thread: u32, time: u64) {
        if self.running != Some(thread) {
            self.switch(time);
            self.running = Some(thread);
        }
    }

    pub fn switch(&mut self, time: u64) {
        self.events.push(Event::Switch { thread: self.running.take().unwrap_or(NOBODY), time });
    }

    /// The thread returns from a system call or a hypercall.
    pub fn call(&mut self, thread: u32, [number, argument]: [u64; 2], site: u64, time: u64) {
        let marker @ (process, id) = (self.process_of(thread), argument as u32);
        match Call::from_number(number) {
            Some(Call::Point | Call::InitializeTrace) => {}
            Some(Call::BeforeEvent | Call::AfterEvent) if id > MAX_THREADS => {}
            Some(Call::BeforeEvent) => self.marks.begin(thread, marker),
            Some(Call::AfterEvent) => self.has_released |= self.marks.complete(marker),
            Some(Call::ResetClocks) => self.marks.reset(process),
            None if CLOCK_READS.contains(&(number as i64)) => {}
            None => {
                self.events.push(Event::Syscall { thread, time, site });
                if number as i64 == libc::SYS_sched_yield {
                    self.tell(Event::Yield { thread });
                }
                let left =
                    self.watches.get_mut(&thread).map(|left| std::mem::replace(left, left.wrapping_sub(1)));
                if left == Some(1) {
                    self.tell(Event::Due { thread });
                }
            }
        }
    }
}
