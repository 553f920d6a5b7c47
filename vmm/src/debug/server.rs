//! A session with gdb, from its connection to the program's end.

use std::cell::OnceCell;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use gdbstub::common::Signal;
use gdbstub::stub::state_machine::GdbStubStateMachine as Stub;
use gdbstub::stub::{DisconnectReason, GdbStubBuilder, MultiThreadStopReason as StopReason};
use irs_abi::message::ToAgent;

use super::target::{Debugger, tid};
use super::timeline::{Launcher, Reason, Timeline};
use super::tracee::News;
use super::wire::{MOST_PACKET_BYTES, Wire, garbled, wants_attention};
use super::{Cut, Error, Finished, Launch, invitation, listen, signals};
use crate::error::Failure;
use crate::session::Ending;
use crate::toolchain::program::{self, Kind};

const STRAYED: &str = "warning: this time the program did not do what it did before, so it stops here\n  \
    it depends on something that we do not control, such as a child process or when its input comes";

/// How the talk with gdb has ended.
enum Parting {
    Detach,
    Kill,
    Finished(Box<Finished>),
}

/// Runs the job under gdb. `launch` makes it ready again, and `say` tells the user where to connect.
pub fn serve(port: u16, first: Launch, launch: Launcher, say: impl Fn(String)) -> Result<Finished, Failure> {
    let (program, timeout) = (first.session.job.program.clone(), first.session.timeout);
    let kind = program::classify(&program).ok();
    if kind == Some(Kind::Script) {
        return Err(Error::Script.into());
    }
    let (listener, port) = listen(port)?;
    let socket: Rc<OnceCell<TcpStream>> = Rc::default();
    let watched = socket.clone();
    let attention = Rc::new(move || watched.get().is_some_and(wants_attention));
    let mut debugger = Debugger::new(Timeline::new(first, launch, attention)?, &program, kind)?;

    let parting = match debugger.timeline.execution.boot() {
        Ok(()) => {
            say(invitation(&program, port));
            talk(&mut debugger, listener, &socket)?
        }
        Err(_) => Parting::Kill,
    };
    socket.get().map(|socket| socket.shutdown(std::net::Shutdown::Both));
    match parting {
        Parting::Finished(finished) => Ok(*finished),
        Parting::Kill => end(&mut debugger).map(|(mut outcome, monitor)| {
            if matches!(outcome.ending, Ending::Exited(status) if status.signal() == Some(libc::SIGKILL)) {
                outcome.ending = Ending::Interrupted(libc::SIGKILL);
            }
            (outcome, monitor)
        }),
        Parting::Detach => let_go(&mut debugger, timeout),
    }
}

fn talk(
    debugger: &mut Debugger,
    listener: TcpListener,
    socket: &OnceCell<TcpStream>,
) -> Result<Parting, Failure> {
    let Some(wire) = Wire::accept(&listener, || debugger.timeline.execution.tracee.is_over())? else {
        return Ok(Parting::Kill);
    };
    let copy = wire.stream.try_clone().map_err(|_| Error::HungUp)?;
    socket.get_or_init(|| copy);
    wire.keep_alive()?;
    let stub = GdbStubBuilder::new(wire).packet_buffer_size(MOST_PACKET_BYTES).build().map_err(garbled)?;
    let mut stub = stub.run_state_machine(debugger).map_err(garbled)?;
    let mut packet = Vec::new().into_iter();
    loop {
        stub = match stub {
            Stub::Idle(mut idle) => match packet.next() {
                Some(byte) => idle.incoming_data(debugger, byte).map_err(garbled)?,
                None if debugger.timeline.execution.tracee.is_over() => return Ok(Parting::Kill),
                None => {
                    idle.borrow_conn().set_awaited(false);
                    let next = idle.borrow_conn().receive()?.unwrap_or_default();
                    idle.borrow_conn().set_awaited(true);
                    match debugger.intercept(&next) {
                        Some(answer) => idle.borrow_conn().send(&answer)?,
                        None => packet = next.into_iter(),
                    }
                    idle.into()
                }
            },
            Stub::Running(mut running) => {
                let Some(reason) = run(debugger, running.borrow_conn())? else {
                    let finished = end(debugger)?;
                    // gdb has nothing more to do, and may have gone already.
                    let _ = running.report_stop(debugger, last_word(&finished));
                    return Ok(Parting::Finished(finished.into()));
                };
                running.report_stop(debugger, reason).map_err(garbled)?
            }
            // It came too late: the program has stopped anyway.
            Stub::CtrlCInterrupt(late) => {
                late.interrupt_handled(debugger, None::<StopReason<u64>>).map_err(garbled)?
            }
            Stub::Disconnected(mut gone) if gone.get_reason() == DisconnectReason::Kill => {
                // Of gdb's two ways to kill, one awaits an answer and the other hangs up.
                let _ = gone.borrow_conn().send("OK");
                return Ok(Parting::Kill);
            }
            Stub::Disconnected(_) => return Ok(Parting::Detach),
        };
    }
}

/// Makes the move that gdb has asked for. Gives `None` if the run is over.
fn run(debugger: &mut Debugger, wire: &mut Wire) -> Result<Option<StopReason<u64>>, Failure> {
    wire.set_awaited(false);
    let signal = match debugger.make_move() {
        Ok((thread, reason)) => {
            if let Some(introduction) = debugger.introduce(thread, reason) {
                return Ok(Some(introduction));
            }
            debugger.focus = thread;
            let execution = &debugger.timeline.execution;
            if let (Reason::Verdict, Some(verdict)) = (reason, &execution.verdict) {
                wire.print(&execution.tracee.monitor.explain(verdict))?;
            }
            return Ok(Some(debugger.stop_reason(thread, reason)));
        }
        Err(Cut::Over) => return Ok(None),
        Err(Cut::Failed(failure)) => return Err(failure),
        Err(Cut::Interrupted) => {
            wire.take_interrupt();
            Signal::SIGINT
        }
        Err(Cut::Strayed) => wire.print(STRAYED).map(|()| Signal::SIGZERO)?,
    };
    debugger.focus = debugger.timeline.execution.stop.thread;
    Ok(Some(StopReason::SignalWithThread { tid: tid(debugger.focus), signal }))
}

fn last_word((outcome, _): &Finished) -> StopReason<u64> {
    match outcome.ending {
        Ending::Exited(status) => match status.signal() {
            Some(signal) => StopReason::Terminated(signals::for_gdb(signal as u8)),
            None => StopReason::Exited(status.code().unwrap_or_default() as u8),
        },
        _ => StopReason::Terminated(Signal::SIGKILL),
    }
}

/// Kills the program, if it is still there.
fn end(debugger: &mut Debugger) -> Result<Finished, Failure> {
    let execution = &mut debugger.timeline.execution;
    execution.tracee.tell(ToAgent::Kill {});
    let (mut outcome, monitor) = execution.tracee.finish()?;
    if let (Ending::Exited(_), Some(verdict)) = (&outcome.ending, execution.verdict.take()) {
        outcome.ending = Ending::Verdict(verdict);
    }
    Ok((outcome, monitor))
}

/// Lets the program run to its end. `timeout` counts from now.
fn let_go(debugger: &mut Debugger, timeout: Option<Duration>) -> Result<Finished, Failure> {
    let detached = debugger.timeline.future().and_then(|execution| execution.detach());
    let (execution, start) = (&mut debugger.timeline.execution, Instant::now());
    while detached.is_ok() && execution.verdict.is_none() {
        match execution
            .tracee
            .wait(timeout.map_or(Duration::MAX, |limit| limit.saturating_sub(start.elapsed())))
        {
            Ok(Some(News::Verdict(verdict))) => execution.verdict = Some(verdict),
            Ok(Some(_)) => {}
            Ok(None) => {
                let (mut outcome, monitor) = end(debugger)?;
                outcome.ending = Ending::TimedOut;
                return Ok((outcome, monitor));
            }
            Err(_) => break,
        }
    }
    end(debugger)
}
