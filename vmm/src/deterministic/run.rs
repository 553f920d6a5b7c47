//! One run, as a series of steps. In each the guest goes on until there is something to decide.

use std::collections::BTreeSet;
use std::time::Instant;

use irs_abi::machine::emulated;

use super::affinity::Call;
use super::executor::Executor;
use super::idle::{Lull, SHORT_WAIT};
use super::input::Input;
use super::scheduler::{Guest, Scheduler, Timer};
use super::tasks::Tasks;
use super::tracer::Tracer;
use super::wait::Waiter;
use super::{Lockstep, Outcome, Plan, Stop, Verdict, places, recorded_ending, ticks};
use crate::machine::repeating::Event;
use crate::session::exchange::Sink;
use crate::session::{Ending, interrupt, printable};

const ACTIVITIES_SHOWN: usize = 32;
const MILLISECOND: u64 = 1_000_000;
/// We look for tasks that poll standard input ever more seldom, up to this period.
const LONGEST_INPUT_PERIOD: u64 = 50 * MILLISECOND;
/// A guest that is never idle gets its input after this long. Until then it may be working on its answer.
const BUSY_INPUT_DELAY: u64 = 100 * MILLISECOND;

pub struct Run<'a> {
    pub tasks: Tasks,
    pub steps: u64,
    pub(super) executor: Executor<'a>,
    pub(super) scheduler: Scheduler,
    /// What the last step found: that a traced task has stopped, and that nothing could run.
    pub(super) has_stop: bool,
    pub(super) is_idle: bool,
    /// While a debugger has stopped tasks, time is not skipped and no input is given.
    pub(super) is_paused: bool,
    pub(super) hashes_memory: bool,
    input: Input<'a>,
    cpus: u32,
    /// The guest's monotonic clock, at the last step.
    now: u64,
    lull: Lull,
    /// The tasks' activity when the lull began.
    activity: u64,
    pollers: Pollers,
    waiter: Waiter,
}

/// The search for tasks that poll standard input.
#[derive(Default)]
struct Pollers {
    /// Those that have run since the last look.
    threads: BTreeSet<u32>,
    next_look: u64,
    period: u64,
    wanted_since: Option<u64>,
}

impl<'a> Run<'a> {
    pub(super) fn new(executor: Executor<'a>, plan: Plan, input: Input<'a>, cpus: u32) -> Self {
        let mut tasks = Tasks::default();
        tasks.sleep_cost = executor.is_in_lockstep().then_some(0);
        Self {
            tasks,
            steps: 0,
            executor,
            scheduler: Scheduler::new(plan),
            has_stop: false,
            is_idle: false,
            is_paused: false,
            hashes_memory: false,
            input,
            cpus,
            now: 0,
            lull: Lull::default(),
            activity: 0,
            pollers: Pollers::default(),
            waiter: Waiter::default(),
        }
    }

    pub fn run_to_end(&mut self) -> Stop {
        let ending = self.run_on();
        self.executor.progress.close();
        let recorded = recorded_ending(&ending).filter(|_| is_by_itself(&ending));
        match recorded.and_then(|recorded| self.executor.progress.compare_ending(recorded)) {
            Some(departure) => Ending::Verdict(Verdict::Departed(departure)),
            None => ending,
        }
    }

    fn run_on(&mut self) -> Stop {
        loop {
            if let Err(ending) = self.step() {
                return ending;
            }
        }
    }

    /// Ends the guest, and waits for its output to be written.
    pub(super) fn finish(mut self, mut ending: Stop) -> Outcome {
        let exchange = &self.executor.exchange;
        let ended = exchange.exited.map_or_else(Instant::now, |(_, when)| when);
        let run_time = exchange.started.map(|started| ended - started).unwrap_or_default();
        let deadline = self.executor.deadline();
        let (tasks, preemptions) = (self.tasks.clone(), self.scheduler.preemptions.clone());
        let lockstep = self
            .executor
            .guest
            .lockstep()
            .map(|turns| Lockstep::of(&turns, &tasks, self.hashes_memory && is_by_itself(&ending)));
        let mut activities = Vec::new();
        if matches!(ending, Ending::Verdict(Verdict::Deadlock) | Ending::TimedOut) {
            // The ending is true without this.
            activities = self.last_look().unwrap_or_default();
        }
        let Executor { exchange, progress, .. } = self.executor;
        match (exchange.flush(deadline), &ending) {
            // The program's own status would hide that some of its output was lost.
            (Ok(false), Ending::Exited(_)) => {
                ending = interrupt::pending().map_or(Ending::TimedOut, Ending::Interrupted)
            }
            (Err(error), Ending::Exited(_)) => ending = error.into(),
            _ => {}
        }
        Outcome {
            warnings: exchange.warnings(!matches!(&ending, Ending::Exited(status) if status.success())),
            ending,
            activities,
            seed: self.scheduler.seed,
            preemptions,
            tasks,
            input: self.input.given,
            checks: progress.into_checks(),
            slices: self.scheduler.slices_ended,
            output: if let Sink::Memory(output) = exchange.sink { output } else { Vec::new() },
            has_lost_reader: exchange.has_lost_reader,
            share: exchange.share,
            run_time,
            lockstep,
        }
    }

    /// Finds out what each task is doing, and then fetches the files for `--out`.
    fn last_look(&mut self) -> Result<Vec<String>, Stop> {
        let mut tracer = Tracer::new(self, 0);
        tracer.freeze(self)?;
        let activities = places::activities(self, &mut tracer, ACTIVITIES_SHOWN)?;
        if self.executor.kill_for_files() {
            // Those that are traced would stop again as they die.
            tracer.resume(self, &[], None, false)?;
            (self.input.has_ended, self.lull) = (true, Lull::new(self.now));
            self.run_on();
        }
        Ok(activities)
    }

    /// Ends the guest at once, so that its region is free for another.
    pub fn kill(&mut self) {
        self.executor.guest.kill();
    }

    /// What the program has written since the last call, if its output goes to memory.
    pub fn take_output(&mut self) -> Vec<u8> {
        if let Sink::Memory(output) = &mut self.executor.exchange.sink {
            std::mem::take(output)
        } else {
            Vec::new()
        }
    }

    pub(super) fn step(&mut self) -> Result<(), Stop> {
        self.schedule(Scheduler::arm);
        let ready = self.waiter.wait(&mut self.executor)?;
        self.now = ready.now;
        let call = if ready.call { Call::receive(&mut self.executor)? } else { None };
        self.take_events()?;
        (self.has_stop, self.is_idle) = (ready.stop, ready.idle);
        if let Some(call) = call {
            call.answer(&mut self.executor, &mut self.tasks, self.cpus)?;
            if let Some(task) = self.tasks.find(call.thread).filter(|_| call.number == emulated::SCHED_YIELD)
            {
                self.schedule(|scheduler, guest| scheduler.send_back(guest, task));
            }
        }
        for timer in
            [Timer::Aim, Timer::Hold, Timer::Slice].into_iter().filter(|&timer| ready.timers[timer as usize])
        {
            self.schedule(|scheduler, guest| scheduler.expire(guest, timer))?;
        }
        if ready.timers[Timer::Hold as usize] || self.activity != self.tasks.activity {
            (self.lull, self.activity) = (Lull::new(self.now), self.tasks.activity);
        }
        if ready.input_read {
            self.input.notice_read(&mut self.executor)?;
        }
        // With anything else to act on, a task may be able to run again.
        let is_idle = ready.idle && !(ready.call || ready.timers.contains(&true));
        let may_offer = !self.is_paused && (is_idle || ready.timers[Timer::Slice as usize]);
        let has_input = may_offer && self.offer_input(is_idle)?;
        if is_idle && !has_input && !self.is_paused {
            let step = self.lull.next_step(&mut self.executor, &self.tasks, self.now)?;
            self.executor.skip_time(step.ok_or(Ending::Verdict(Verdict::Deadlock))?);
            self.schedule(Scheduler::start_slice);
        }
        self.steps += 1;
        Ok(())
    }

    pub(super) fn schedule<T>(&mut self, act: impl FnOnce(&mut Scheduler, &mut Guest) -> T) -> T {
        act(
            &mut self.scheduler,
            &mut Guest { executor: &mut self.executor, tasks: &self.tasks, now: self.now },
        )
    }

    pub(super) fn take_events(&mut self) -> Result<(), Stop> {
        while let Some(event) = self.executor.events.pop_front() {
            match event {
                Event::Switch { thread, time } => {
                    self.tasks.switch(thread, time, u64::from(thread) == self.executor.handles.idle_thread);
                    self.pollers.threads.extend(self.tasks.find(thread).map(|_| thread));
                }
                Event::Syscall { thread, time, site } => self.tasks.syscall(thread, time, site),
                Event::Fault { thread, time, is_served } => self.tasks.fault(thread, time, is_served),
                Event::Due { thread } => {
                    if let Some(task) = self.tasks.find(thread) {
                        self.schedule(|scheduler, guest| scheduler.take_aim(guest, task))?;
                    }
                }
                Event::Start { thread, process, parent } => {
                    if let Some(parent) = self.tasks.find(parent).filter(|_| thread != 0) {
                        let task = self.tasks.add_child(parent, process, thread);
                        self.schedule(|scheduler, guest| scheduler.admit(guest, task))?;
                    }
                }
                Event::Yield { thread } => {
                    if let Some(task) = self.tasks.find(thread) {
                        self.schedule(|scheduler, guest| scheduler.send_back(guest, task));
                    }
                }
                Event::End { thread, status } => {
                    self.tasks.find(thread).map_or(Ok(()), |task| self.bury(task, status))?
                }
                Event::Name { thread, name, is_exec } => self.rename(thread, printable(&name), is_exec)?,
            }
        }
        Ok(())
    }

    fn rename(&mut self, thread: u32, name: String, is_exec: bool) -> Result<(), Stop> {
        if is_exec && self.tasks.all.is_empty() && u64::from(thread) == self.executor.handles.program {
            let task = self.tasks.add_first(thread, self.cpus);
            self.schedule(|scheduler, guest| {
                scheduler.admit(guest, task).map(|()| scheduler.start_slice(guest))
            })?;
        }
        if let Some(task) = if is_exec { self.tasks.after_exec(thread) } else { self.tasks.find(thread) } {
            self.tasks[task].command = name;
            if is_exec && self.executor.machine.snapshot.shows_host() {
                ticks::rewrite(self, thread)?;
            }
        }
        Ok(())
    }

    fn bury(&mut self, task: usize, mut status: Option<i32>) -> Result<(), Stop> {
        self.pollers.threads.remove(&self.tasks[task].thread);
        self.schedule(|scheduler, guest| scheduler.forget(guest, task));
        if status.is_none() {
            // We are above whoever would reap it. The status is the last field.
            let fields = self.executor.read_text(&format!("/proc/{}/stat", self.tasks[task].thread))?;
            status = fields.split_whitespace().last().and_then(|status| status.parse().ok());
        }
        self.tasks.end(task, self.steps, status.unwrap_or(0));
        Ok(())
    }

    /// Returns whether the program has been given a piece.
    fn offer_input(&mut self, is_idle: bool) -> Result<bool, Stop> {
        let Self { input, pollers, executor, now, .. } = self;
        if input.has_ended {
            return Ok(false);
        }
        if !input.is_wanted && (*now >= pollers.next_look || self.lull.length(*now) >= SHORT_WAIT) {
            pollers.period = (pollers.period + MILLISECOND).min(LONGEST_INPUT_PERIOD);
            pollers.next_look = now.saturating_add(pollers.period);
            for thread in std::mem::take(&mut pollers.threads) {
                input.is_wanted = input.is_wanted || input.is_awaited_by(executor, thread)?;
            }
        }
        if !input.is_wanted || !is_idle && *now - *pollers.wanted_since.get_or_insert(*now) < BUSY_INPUT_DELAY
        {
            return Ok(false);
        }
        (input.is_wanted, pollers.wanted_since, pollers.next_look) = (false, None, 0);
        if !input.is_empty(executor)? {
            return Ok(false);
        }
        input.give_piece(executor).map(|()| true)
    }
}

fn is_by_itself(ending: &Stop) -> bool {
    matches!(ending, Ending::Exited(_) | Ending::Verdict(Verdict::Deadlock))
}
