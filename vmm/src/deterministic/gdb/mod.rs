//! gdb on a recording of the deterministic machine.

mod replay;
mod target;

use gdbstub::common::Signal;
use gdbstub::target::ext::base::reverse_exec::ReplayLogPosition;
use irs_trace::machine::{Ending as Recorded, Recording};

use self::replay::{Arrival, Order, Replay};
use self::target::Debugger;
use crate::deterministic::point::Point;
use crate::deterministic::{Machine, Stop};
use crate::gdb::conversation::{self, Debuggee, StopReason};
use crate::gdb::wire::{Wire, wants_attention};
use crate::gdb::{Error, invitation, listen, signals};
use crate::region::Region;
use crate::session::{self, Ending, interrupt};

const LEAVING: &str = "irs-vmm: from here on this is no longer the recorded run, because breakpoints, steps and \
    changes shift its timing; `monitor goto` returns to it";

/// Lets gdb look at the recorded run, beginning at its failure if it has one.
pub fn serve(
    port: u16,
    machine: &Machine,
    recording: &Recording,
    failure: Option<Point>,
    say: impl Fn(String),
) -> Result<(), Stop> {
    let region = Region::new().map_err(session::Error::Host)?;
    let mut debugger = Debugger::new(Replay::new(machine, recording, failure, &region)?);
    say(format!("irs-vmm: {}", debugger.replay.describe()?));
    // Not before, since a gdb that connects gives up unless it is answered soon.
    let (listener, port) = listen(port)?;
    say(invitation(&debugger.replay.program, port));
    let Some(wire) = Wire::accept(&listener, || interrupted().is_err())? else { return interrupted() };
    conversation::hold(wire, &mut debugger).map(drop)
}

fn interrupted() -> Result<(), Stop> {
    interrupt::pending().map_or(Ok(()), |signal| Err(Ending::Interrupted(signal)))
}

impl Debuggee for Debugger<'_> {
    type End = ();
    type Fault = Stop;

    fn end(&mut self) -> Result<Option<()>, Stop> {
        interrupted()?;
        self.fault.take().map_or(Ok(None), Err)
    }

    fn go_on(&mut self, wire: &mut Wire) -> Result<conversation::Arrival<()>, Stop> {
        Ok(match make_move(self, wire)? {
            reason @ (StopReason::Exited(_) | StopReason::Terminated(_)) => {
                conversation::Arrival::Ended(reason, ())
            }
            reason => conversation::Arrival::Stopped(reason),
        })
    }
}

fn make_move(debugger: &mut Debugger, wire: &mut Wire) -> Result<StopReason, Stop> {
    if let Some(reason) = debugger.postponed.take() {
        return Ok(reason);
    }
    let (replay, asked) = (&mut debugger.replay, std::mem::take(&mut debugger.resumption));
    let order = Order {
        stepping: asked.stepping.map(|tid| replay.thread(tid)),
        is_alone: asked.is_alone,
        is_backwards: asked.is_backwards,
    };
    if order.is_backwards && order.stepping.is_some() {
        wire.print(
            "irs-vmm: the machine has no reverse steps; `reverse-continue` goes back to a breakpoint",
        )?;
    }
    if replay.would_leave(&order)? {
        wire.print(LEAVING)?;
    }
    let socket = wire.stream.try_clone().map_err(|_| Error::HungUp)?;
    let arrival = replay.go_on(&order, || wants_attention(&socket))?;
    String::from_utf8_lossy(&replay.take_output()).lines().try_for_each(|line| wire.print(line))?;
    let with = |thread, signal| StopReason::SignalWithThread { tid: debugger.replay.tid(thread), signal };
    Ok(match arrival {
        Arrival::Breakpoint(thread) => StopReason::SwBreak(debugger.replay.tid(thread)),
        Arrival::Beginning(thread) => {
            StopReason::ReplayLog { tid: Some(debugger.replay.tid(thread)), pos: ReplayLogPosition::Begin }
        }
        Arrival::Stepped(thread) => with(thread, Signal::SIGTRAP),
        Arrival::Interrupted(thread) => {
            wire.take_interrupt();
            with(thread, Signal::SIGINT)
        }
        Arrival::Failure(thread, signal) => {
            let reason = with(thread, signal.map_or(Signal::SIGSTOP, signals::for_gdb));
            wire.print(&format!("irs-vmm: {}", debugger.replay.describe()?))?;
            // gdb has seen no library being loaded on the way. It looks at them, and then goes on by itself.
            debugger.postponed = Some(reason);
            StopReason::Library(debugger.replay.tid(thread))
        }
        Arrival::Over(Recorded::Exit(status)) => StopReason::Exited(status),
        Arrival::Over(Recorded::Signal(signal)) => StopReason::Terminated(signals::for_gdb(signal)),
        Arrival::Over(_) => StopReason::Terminated(Signal::SIGKILL),
    })
}
