//! A replay, in the terms of `gdbstub`.

use std::os::unix::ffi::OsStrExt;

use gdbstub::common::{Pid, Tid};
use gdbstub::stub::MultiThreadStopReason as StopReason;
use gdbstub::target::ext::auxv::{Auxv, AuxvOps};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::{MultiThreadBase, MultiThreadResumeOps};
use gdbstub::target::ext::base::reverse_exec::{ReverseCont, ReverseContOps, ReverseStep, ReverseStepOps};
use gdbstub::target::ext::breakpoints::{Breakpoints, BreakpointsOps, SwBreakpoint, SwBreakpointOps};
use gdbstub::target::ext::exec_file::{ExecFile, ExecFileOps};
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps, outputln};
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{Target, TargetError, TargetResult};

use super::replay::Replay;
use crate::deterministic::point::{Point, in_order};
use crate::deterministic::{Stop, places};
use crate::gdb::registers::{Registers, X86_64};
use crate::gdb::resumption::{Resumption, note_resumptions};
use crate::gdb::{Never, piece, remove};
use crate::shell;
use crate::trace_file::printable;

const MAX_BREAKPOINTS: usize = 4096;
const TASKS_LISTED: usize = 256;
const HELP: &str = "\
monitor preemptions     list the recorded preemptions
monitor goto N          go forwards or backwards to preemption N, or to `start` or `failure`
monitor waits           say what each task of the guest waits in, and where
monitor process PID     look at another process";

pub struct Debugger<'a> {
    pub replay: Replay<'a>,
    pub resumption: Resumption,
    /// The answer to gdb's next order to go on.
    pub postponed: Option<StopReason<u64>>,
    /// What has ended the replay while gdb was only looking.
    pub fault: Option<Stop>,
}

impl<'a> Debugger<'a> {
    pub fn new(replay: Replay<'a>) -> Self {
        Self { replay, resumption: Resumption::default(), postponed: None, fault: None }
    }

    /// `None` is an error for gdb, and a stop one for the server too.
    fn answer<T>(&mut self, result: Result<Option<T>, Stop>) -> TargetResult<T, Self> {
        result.map_err(|stop| self.fault = Some(stop)).ok().flatten().ok_or(TargetError::NonFatal)
    }

    fn obey(&mut self, command: &str) -> Result<String, Stop> {
        let replay = &mut self.replay;
        let (order, before) = (in_order(&replay.recording.preemptions), replay.program.clone());
        match command.split_whitespace().collect::<Vec<_>>()[..] {
            ["preemptions"] if order.is_empty() => return Ok("the run has none".into()),
            ["preemptions"] => {
                let line = |(number, &index): (usize, &usize)| {
                    format!("{number}: {}", crate::deterministic::tell_preemption(replay.recording, index))
                };
                return Ok((1..).zip(&order).map(line).collect::<Vec<_>>().join("\n"));
            }
            ["waits"] => {
                return Ok(places::activities(&mut replay.run, &mut replay.tracer, TASKS_LISTED)?.join("\n"));
            }
            ["goto", "start"] => replay.go_to(Point::Start)?,
            ["goto", "failure"] => match replay.failure {
                Some(failure) => replay.go_to(failure)?,
                None => return Ok("the run does not fail".into()),
            },
            ["goto", number] => match number.parse().ok().and_then(|it: usize| order.get(it.checked_sub(1)?))
            {
                Some(&index) => replay.go_to(Point::Preemption(index))?,
                None => {
                    return Ok(format!(
                        "there is no preemption {} among the run's {}",
                        printable(number),
                        order.len()
                    ));
                }
            },
            ["process", id] => {
                match id.parse().ok().and_then(|id| replay.run.tasks.threads_of(id).first().copied()) {
                    Some(task) => replay.look_at(task)?,
                    None => return Ok("there is no such process now; `monitor waits` lists them".into()),
                }
            }
            _ => return Ok(HELP.into()),
        }
        let other =
            (replay.program != before).then(|| format!("  file {}\n", shell::quoted(&replay.program)));
        Ok(format!(
            "{}\nthat is gdb's thread 1; gdb does not know that the program has moved, so type\n{}  \
             maintenance flush register-cache\n  maintenance flush dcache\n  thread 1",
            replay.describe()?,
            other.unwrap_or_default()
        ))
    }
}

impl Target for Debugger<'_> {
    type Arch = X86_64;
    type Error = Never;

    fn base_ops(&mut self) -> BaseOps<'_, X86_64, Never> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }

    fn support_auxv(&mut self) -> Option<AuxvOps<'_, Self>> {
        Some(self)
    }

    fn support_exec_file(&mut self) -> Option<ExecFileOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadBase for Debugger<'_> {
    /// A thread that is not there has zeroes, at which gdb finds no frame.
    fn read_registers(&mut self, registers: &mut Registers, tid: Tid) -> TargetResult<(), Self> {
        let read = self.replay.registers(self.replay.thread(tid));
        self.answer(read.map(|read| Some(read.unwrap_or_default()))).map(|read| *registers = read)
    }

    fn write_registers(&mut self, registers: &Registers, tid: Tid) -> TargetResult<(), Self> {
        let (thread, replay) = (self.replay.thread(tid), &mut self.replay);
        replay.is_edited = true;
        let written = replay.tracer.set_registers(&mut replay.run, thread, &registers.0[..]);
        self.answer(written.map(|is_written| is_written.then_some(())))
    }

    fn read_addrs(&mut self, address: u64, buffer: &mut [u8], _: Tid) -> TargetResult<usize, Self> {
        let read = self.replay.tracer.read(&mut self.replay.run, address, buffer.len());
        self.answer(
            read.map(|bytes| Some(piece(&bytes, 0, bytes.len(), buffer)).filter(|&length| length > 0)),
        )
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], _: Tid) -> TargetResult<(), Self> {
        self.replay.is_edited |= !bytes.is_empty();
        let written = self.replay.tracer.write(&mut self.replay.run, address, bytes);
        self.answer(written.map(|is_written| is_written.then_some(())))
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<(), Never> {
        self.replay.list_threads().into_iter().for_each(list);
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

impl ThreadExtraInfo for Debugger<'_> {
    fn thread_extra_info(&self, tid: Tid, buffer: &mut [u8]) -> Result<usize, Never> {
        let tasks = &self.replay.run.tasks;
        let text =
            tasks.find(self.replay.thread(tid)).map(|task| tasks[task].to_string()).unwrap_or_default();
        Ok(piece(text.as_bytes(), 0, text.len(), buffer))
    }
}

note_resumptions!(
    Debugger<'_>,
    fn support_reverse_cont(&mut self) -> Option<ReverseContOps<'_, Tid, Self>> {
        self.replay.can_go_back().then_some(self)
    },
    fn support_reverse_step(&mut self) -> Option<ReverseStepOps<'_, Tid, Self>> {
        self.replay.can_go_back().then_some(self)
    }
);

impl ReverseCont<Tid> for Debugger<'_> {
    fn reverse_cont(&mut self) -> Result<(), Never> {
        self.resumption = Resumption { is_backwards: true, ..Resumption::default() };
        Ok(())
    }
}

/// Only to say that there is none, and what there is.
impl ReverseStep<Tid> for Debugger<'_> {
    fn reverse_step(&mut self, tid: Tid) -> Result<(), Never> {
        self.resumption = Resumption { is_backwards: true, stepping: Some(tid), is_alone: true };
        Ok(())
    }
}

impl Breakpoints for Debugger<'_> {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Debugger<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        let has_room = self.replay.breakpoints.len() < MAX_BREAKPOINTS;
        self.replay.breakpoints.extend(has_room.then_some(address));
        Ok(has_room)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(remove(&mut self.replay.breakpoints, &address))
    }
}

impl Auxv for Debugger<'_> {
    fn get_auxv(&self, offset: u64, length: usize, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(piece(&self.replay.auxiliary.0, offset, length, buffer))
    }
}

impl ExecFile for Debugger<'_> {
    fn get_exec_file(
        &self,
        _: Option<Pid>,
        offset: u64,
        length: usize,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        Ok(piece(self.replay.program.as_os_str().as_bytes(), offset, length, buffer))
    }
}

impl MonitorCmd for Debugger<'_> {
    fn handle_monitor_cmd(&mut self, command: &[u8], mut out: ConsoleOutput<'_>) -> Result<(), Never> {
        let answer = self.obey(&String::from_utf8_lossy(command)).map(Some);
        for line in self.answer(answer).unwrap_or_else(|_| "the replay did not get there".into()).lines() {
            outputln!(out, "{line}");
            out.flush();
        }
        Ok(())
    }
}
