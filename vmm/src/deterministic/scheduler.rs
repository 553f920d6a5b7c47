//! Decides which task runs. On QEMU it sets real-time priorities in a guest that has one CPU, and in lockstep it gives
//! the same priorities to the rule that picks a vCPU.
//!
//! As in PCT, each task starts with a random priority and the highest that can run does. A task that is preempted,
//! or that uses up a time slice or yields, drops below all that have not been, and takes turns there.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use irs_abi::machine::{Order, priority};
use irs_sched::Rng;
use irs_trace::machine::Preemption;

use super::executor::Executor;
use super::plan::{self, Plan};
use super::tasks::Tasks;
use super::{Error, Stop};

/// The guest's timer counts tens of instructions. The executor spins for the rest.
const TIMER_STEP: u64 = 10;
/// More system calls than any task makes.
const NEVER: u64 = 1 << 60;

/// The executor's timers, by their index.
#[derive(Clone, Copy)]
pub enum Timer {
    Slice,
    Aim,
    Hold,
}

/// A preemption by its index, and its task.
#[derive(Clone, Copy)]
pub struct Target {
    pub preemption: usize,
    pub task: usize,
}

pub struct Scheduler {
    pub seed: u64,
    pub preemptions: Vec<Preemption>,
    /// Those that have happened, in their order.
    pub applied: Vec<Target>,
    /// How many time slices have ended while there were other tasks.
    pub slices_ended: u64,
    picks_preemptions: bool,
    /// By the name of their task, the last first.
    planned: HashMap<String, Vec<usize>>,
    /// By task: its next preemption, and the descriptor of the watch for it, if that is the kernel's.
    watches: HashMap<usize, (Option<usize>, Option<u64>)>,
    /// The preemption whose last instructions are being counted.
    aim: Option<Target>,
    is_aim_armed: bool,
    /// When each held task is let go.
    holds: BTreeSet<(u64, usize)>,
    slices: Rng,
}

/// What the scheduler acts on. `now` is the guest's monotonic clock.
pub struct Guest<'g, 'a> {
    pub executor: &'g mut Executor<'a>,
    pub tasks: &'g Tasks,
    pub now: u64,
}

impl Scheduler {
    pub fn new(Plan { seed, preemptions }: Plan) -> Self {
        let picks_preemptions = preemptions.is_none();
        let mut preemptions = preemptions.unwrap_or_default();
        preemptions.iter_mut().for_each(|preemption| preemption.at = None);
        let mut order: Vec<_> = (0..preemptions.len()).collect();
        order.sort_by_key(|&index| Reverse((preemptions[index].calls, index)));
        let mut planned = HashMap::<_, Vec<_>>::new();
        order
            .into_iter()
            .for_each(|index| planned.entry(preemptions[index].task.clone()).or_default().push(index));
        Self {
            seed,
            preemptions,
            applied: Vec::new(),
            slices_ended: 0,
            picks_preemptions,
            planned,
            watches: HashMap::new(),
            aim: None,
            is_aim_armed: false,
            holds: BTreeSet::new(),
            slices: plan::slices(seed),
        }
    }

    /// Takes on a task that has not yet run.
    pub fn admit(&mut self, guest: &mut Guest, task: usize) -> Result<(), Stop> {
        let name = &guest.tasks[task].name;
        if let Some(preemption) =
            plan::seeded_preemption(self.seed, name, task).filter(|_| self.picks_preemptions)
        {
            self.planned.insert(name.clone(), vec![self.preemptions.len()]);
            self.preemptions.push(preemption);
        }
        guest.set_priority(task, plan::first_priority(self.seed, name));
        self.watch(guest, task)
    }

    pub fn forget(&mut self, guest: &mut Guest, task: usize) {
        if let Some((_, Some(watch))) = self.watches.remove(&task) {
            guest.executor.queue(libc::SYS_close, &[watch]);
        }
        if self.aim.take_if(|aim| aim.task == task).is_some() {
            guest.set_timer(Timer::Aim, 0, 0);
        }
    }

    fn watch(&mut self, guest: &mut Guest, task: usize) -> Result<(), Stop> {
        let (calls, thread) = (guest.tasks[task].calls, guest.tasks[task].thread);
        let planned = self.planned.get_mut(&guest.tasks[task].name);
        // Those that it has passed, while it ran up to the last, never happen.
        let next = planned.and_then(|planned| {
            std::iter::from_fn(|| planned.pop()).find(|&next| self.preemptions[next].calls > calls)
        });
        // A task with none gets a watch too, so that a run is the same as any other up to its first own preemption.
        let distance = next.map_or(NEVER, |next| self.preemptions[next].calls - calls);
        if let Some(mut turns) = guest.executor.guest.lockstep() {
            turns.threads.watch(thread, distance);
            self.watches.insert(task, (next, None));
            return Ok(());
        }
        let order = guest.executor.order(Order::Watch, &[thread.into(), distance]);
        match guest.executor.flush()?[order] {
            watch @ 0.. => _ = self.watches.insert(task, (next, Some(watch as u64))),
            error if error == -i64::from(libc::ESRCH) => {}
            _ => return Err(Error::Refused("count a task's system calls").into()),
        }
        Ok(())
    }

    /// The task has made the system call after which it is to be preempted.
    pub fn take_aim(&mut self, guest: &mut Guest, task: usize) -> Result<(), Stop> {
        let Some((Some(preemption), watch)) = self.watches.remove(&task) else { return Ok(()) };
        watch.map(|watch| guest.executor.queue(libc::SYS_close, &[watch]));
        self.preempt(guest)?;
        (self.aim, self.is_aim_armed) = (Some(Target { preemption, task }), false);
        if self.preemptions[preemption].instructions == 0 {
            return self.preempt(guest);
        }
        guest.set_priority(task, priority::AIMED);
        Ok(())
    }

    /// The last orders before the executor sleeps, so that the task's count of instructions starts right after.
    pub fn arm(&mut self, guest: &mut Guest) {
        if let Some(aim) = self.aim.filter(|_| !std::mem::replace(&mut self.is_aim_armed, true)) {
            let instructions = self.preemptions[aim.preemption].instructions;
            guest.set_timer(Timer::Aim, instructions - instructions % TIMER_STEP + TIMER_STEP, 0);
            if !guest.executor.is_in_lockstep() {
                guest.executor.order(Order::Spin, &[TIMER_STEP - 1 - instructions % TIMER_STEP]);
            }
        }
    }

    pub fn expire(&mut self, guest: &mut Guest, timer: Timer) -> Result<(), Stop> {
        match timer {
            // Unless it was meant for an earlier aim.
            Timer::Aim if self.is_aim_armed => self.preempt(guest)?,
            Timer::Aim => {}
            Timer::Hold => self.release(guest, guest.now),
            Timer::Slice => {
                let running = guest.tasks.running.filter(|_| guest.tasks.living_count() > 1);
                self.slices_ended += u64::from(running.is_some_and(|task| self.send_back(guest, task)));
                self.start_slice(guest);
            }
        }
        Ok(())
    }

    pub fn start_slice(&mut self, guest: &mut Guest) {
        guest.set_timer(Timer::Slice, plan::next_slice(&mut self.slices), 0);
    }

    /// Lets all other tasks go first, unless this one is being aimed at or held. Returns whether it does.
    pub fn send_back(&mut self, guest: &mut Guest, task: usize) -> bool {
        let is_free =
            self.aim.is_none_or(|aim| aim.task != task) && self.holds.iter().all(|hold| hold.1 != task);
        if is_free {
            // The kernel puts a task whose priority falls first among its equals, and one whose priority rises last.
            if !guest.executor.is_in_lockstep() {
                guest.set_priority(task, priority::HELD);
            }
            guest.set_priority(task, priority::PREEMPTED);
        }
        is_free
    }

    fn preempt(&mut self, guest: &mut Guest) -> Result<(), Stop> {
        let Some(target @ Target { preemption, task }) = self.aim.take() else { return Ok(()) };
        guest.set_timer(Timer::Aim, 0, 0);
        self.preemptions[preemption].at = Some(guest.tasks.now());
        self.applied.push(target);
        // First, since this may need a lock that the task has.
        self.watch(guest, task)?;
        match self.preemptions[preemption].hold_ns {
            0 => _ = self.send_back(guest, task),
            hold_ns => {
                guest.set_priority(task, priority::HELD);
                self.holds.insert((guest.now.saturating_add(hold_ns), task));
                self.enforce_holds(guest);
            }
        }
        Ok(())
    }

    fn release(&mut self, guest: &mut Guest, now: u64) {
        while let Some(&(_, task)) = self.holds.first().filter(|&&(until, _)| until <= now) {
            self.holds.pop_first();
            if guest.tasks[task].end.is_none() {
                guest.set_priority(task, priority::PREEMPTED);
            }
        }
        self.enforce_holds(guest);
    }

    /// A held task stays off the CPU because the idle thread is above it.
    fn enforce_holds(&self, guest: &mut Guest) {
        let next = self.holds.first().map(|&(until, _)| until);
        guest.set_timer(Timer::Hold, next.unwrap_or(0), libc::TFD_TIMER_ABSTIME);
        guest.executor.set_holding(next.is_some());
    }

    /// Lets go of all held tasks, so that each can get to where a debugger stops it. Returns whether there were any.
    pub fn release_all(&mut self, guest: &mut Guest) -> bool {
        let has_any = !self.holds.is_empty();
        if has_any {
            self.release(guest, u64::MAX);
        }
        has_any
    }
}

impl Guest<'_, '_> {
    fn set_priority(&mut self, task: usize, priority: u64) {
        if let Some(mut turns) = self.executor.guest.lockstep() {
            turns.rule.set_priority(self.tasks[task].thread, priority);
            return turns.threads.set_held(self.tasks[task].thread, priority == priority::HELD);
        }
        let priority = self.executor.put_words(&[priority]);
        self.executor.queue(libc::SYS_sched_setparam, &[self.tasks[task].thread.into(), priority.address]);
    }

    /// 0 stops it. Either way it is no longer readable.
    fn set_timer(&mut self, timer: Timer, ns: u64, flags: i32) {
        if let Some(mut turns) = self.executor.guest.lockstep() {
            let from_now = if flags == libc::TFD_TIMER_ABSTIME { ns.saturating_sub(self.now) } else { ns };
            return turns.clock.set_alarm(timer as usize, (ns != 0).then_some(from_now));
        }
        let setting = self.executor.put_words(&[0, 0, ns / 1_000_000_000, ns % 1_000_000_000]);
        let timer = self.executor.handles.timers[timer as usize];
        self.executor.queue(libc::SYS_timerfd_settime, &[timer, flags as u64, setting.address]);
    }
}
