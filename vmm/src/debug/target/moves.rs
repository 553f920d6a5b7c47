//! gdb's orders to move. They are only noted here, and carried out once gdb waits for a stop.

use std::ops::Range;

use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason as StopReason;
use gdbstub::target::ext::base::multithread::{
    MultiThreadRangeStepping, MultiThreadRangeSteppingOps, MultiThreadResume, MultiThreadSchedulerLocking,
    MultiThreadSchedulerLockingOps, MultiThreadSingleStep, MultiThreadSingleStepOps,
};
use gdbstub::target::ext::base::reverse_exec::{
    ReplayLogPosition, ReverseCont, ReverseContOps, ReverseStep, ReverseStepOps,
};
use gdbstub::target::ext::breakpoints::WatchKind;
use irs_sched::Thread;

use super::{Debugger, Never, thread, tid};
use crate::debug::position::Edit;
use crate::debug::registers::RIP;
use crate::debug::timeline::Reason;
use crate::debug::{Cut, signals};

#[derive(Default)]
pub struct Move {
    is_backwards: bool,
    /// The thread goes on while it stays in the range.
    step: Option<(Thread, Range<u64>)>,
    signals: Vec<(Thread, u8)>,
    is_alone: bool,
}

impl Debugger<'_> {
    pub fn make_move(&mut self) -> Result<(Thread, Reason), Cut> {
        let (Move { is_backwards, step, signals, is_alone }, traps) =
            (std::mem::take(&mut self.next), self.traps());
        if let Some(stop) = self.roster.postponed.take() {
            return Ok(stop);
        }
        self.roster.is_stepping = step.is_some();
        match step {
            Some((thread, _)) if is_backwards => return self.timeline.step_back(thread, &traps),
            None if is_backwards => return self.timeline.run_back(&traps),
            _ => {}
        }
        if self.timeline.future()?.verdict.is_some() && !self.timeline.owes_stop() {
            return Err(Cut::Over);
        }
        let owes_stop = self.timeline.owes_stop();
        let execution = &mut self.timeline.execution;
        let signal = signals.iter().find(|(thread, _)| *thread == execution.stop.thread).map(|given| given.1);
        if let Some(signal) = signal.or((!is_alone).then_some(0)).filter(|_| !owes_stop) {
            execution.edit(&Edit::Signal(signal))?;
        }
        self.timeline.forward(step, is_alone, &traps)
    }

    pub fn stop_reason(&mut self, thread: Thread, reason: Reason) -> StopReason<u64> {
        let tid = tid(thread);
        let pc = self.timeline.registers(thread).ok().flatten().unwrap_or_default().get(RIP);
        let is_known = self.breakpoints.contains(&pc);
        match reason {
            Reason::Breakpoint if is_known => StopReason::SwBreak(tid),
            Reason::Step | Reason::Breakpoint => {
                StopReason::SignalWithThread { tid, signal: Signal::SIGTRAP }
            }
            Reason::Watch(watch) => {
                let kind =
                    self.watches.iter().find(|set| set.0 == watch).map_or(WatchKind::Write, |set| set.1);
                StopReason::Watch { tid, kind, addr: watch.address }
            }
            Reason::Signal(signal) => StopReason::SignalWithThread { tid, signal: signals::for_gdb(signal) },
            Reason::Verdict => StopReason::SignalWithThread { tid, signal: Signal::SIGSTOP },
            Reason::Beginning => StopReason::ReplayLog { tid: Some(tid), pos: ReplayLogPosition::Begin },
        }
    }
}

impl MultiThreadResume for Debugger<'_> {
    fn resume(&mut self) -> Result<(), Never> {
        Ok(())
    }

    fn clear_resume_actions(&mut self) -> Result<(), Never> {
        self.next = Move::default();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, tid: Tid, signal: Option<Signal>) -> Result<(), Never> {
        self.next.signals.push((thread(tid), signal.map_or(0, signals::for_linux)));
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_range_step(&mut self) -> Option<MultiThreadRangeSteppingOps<'_, Self>> {
        Some(self)
    }

    fn support_reverse_step(&mut self) -> Option<ReverseStepOps<'_, Tid, Self>> {
        Some(self)
    }

    fn support_reverse_cont(&mut self) -> Option<ReverseContOps<'_, Tid, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for Debugger<'_> {
    fn set_resume_action_step(&mut self, tid: Tid, signal: Option<Signal>) -> Result<(), Never> {
        self.next.step = Some((thread(tid), 0..0));
        self.set_resume_action_continue(tid, signal)
    }
}

impl MultiThreadRangeStepping for Debugger<'_> {
    fn set_resume_action_range_step(&mut self, tid: Tid, start: u64, end: u64) -> Result<(), Never> {
        self.next.step = Some((thread(tid), start..end));
        self.set_resume_action_continue(tid, None)
    }
}

/// The order of the threads is fixed, so this only decides whose stops gdb is told of.
impl MultiThreadSchedulerLocking for Debugger<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Never> {
        self.next.is_alone = true;
        Ok(())
    }
}

impl ReverseStep<Tid> for Debugger<'_> {
    fn reverse_step(&mut self, _: Tid) -> Result<(), Never> {
        self.next = Move { is_backwards: true, step: Some((self.focus, 0..0)), ..Move::default() };
        Ok(())
    }
}

impl ReverseCont<Tid> for Debugger<'_> {
    fn reverse_cont(&mut self) -> Result<(), Never> {
        self.next = Move { is_backwards: true, ..Move::default() };
        Ok(())
    }
}
