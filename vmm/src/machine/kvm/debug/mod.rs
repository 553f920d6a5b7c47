//! `--gdb-kernel`: the guest under gdb, with its vCPUs as threads.
//!
//! gdb is served between two runs of the vCPUs, so all of them stand still and the VM is ours alone.

mod target;

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use gdbstub::common::Signal;
use gdbstub::stub::state_machine::GdbStubStateMachine as Stub;
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason as StopReason};

use self::target::Guest;
use super::vcpus::{Controls, End};
use super::vm::Vm;
use crate::debug::wire::{garbled, wants_attention};
use crate::debug::{Error, KernelPort};

const LOOK_UP_EVERY: Duration = Duration::from_millis(50);

/// Takes a guest to its end, under gdb until that detaches. `run` runs it until it has cause to stop.
pub fn run(port: &KernelPort, vm: &mut Vm, controls: &Controls, mut run: impl FnMut(&mut Vm) -> End) -> End {
    let mut guest = Guest::new(vm, port);
    match serve(&mut guest, controls, &mut run) {
        Ok(Some(end)) => end,
        Ok(None) => {
            controls.run_only(None);
            guest.release().map_or_else(End::Failed, |()| run(vm))
        }
        Err(error) => End::Debugger(error),
    }
}

/// Gives `None` if gdb detaches.
fn serve(
    guest: &mut Guest,
    controls: &Controls,
    run: &mut impl FnMut(&mut Vm) -> End,
) -> Result<Option<End>, Error> {
    let Some(wire) = guest.port.accept(|| controls.has_quit())? else { return Ok(Some(End::Quit)) };
    let mut stub = GdbStub::new(wire).run_state_machine(guest).map_err(garbled)?;
    let mut packet = Vec::new().into_iter();
    loop {
        stub = match stub {
            Stub::Idle(mut idle) => match packet.next() {
                Some(byte) => idle.incoming_data(guest, byte).map_err(garbled)?,
                None if controls.has_quit() => return Ok(Some(End::Quit)),
                None => {
                    packet = idle.borrow_conn().receive()?.unwrap_or_default().into_iter();
                    idle.into()
                }
            },
            Stub::Running(mut running) => {
                let wire = running.borrow_conn();
                let end = guest.arm().map_or_else(End::Failed, |only| {
                    controls.run_only(only);
                    until_interrupted(&wire.stream, controls, || run(guest.vm))
                });
                let reason = match end {
                    End::Trapped { vcpu, status } => guest.stop_reason(vcpu, status),
                    End::Paused => {
                        wire.take_interrupt();
                        StopReason::SignalWithThread { tid: guest.last_stopped, signal: Signal::SIGINT }
                    }
                    end => {
                        // gdb may have gone already.
                        let _ = running.report_stop(guest, StopReason::Exited(0));
                        return Ok(Some(end));
                    }
                };
                running.report_stop(guest, reason).map_err(garbled)?
            }
            Stub::CtrlCInterrupt(late) => {
                late.interrupt_handled(guest, None::<StopReason<u64>>).map_err(garbled)?
            }
            Stub::Disconnected(mut gone) if gone.get_reason() == DisconnectReason::Kill => {
                let _ = gone.borrow_conn().send("OK");
                return Err(Error::Killed);
            }
            Stub::Disconnected(_) => return Ok(None),
        };
    }
}

fn until_interrupted(gdb: &TcpStream, controls: &Controls, run: impl FnOnce() -> End) -> End {
    let is_over = AtomicBool::new(false);
    let end = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            while !is_over.load(Ordering::SeqCst) {
                if wants_attention(gdb) {
                    return controls.set_paused(true);
                }
                thread::park_timeout(LOOK_UP_EVERY);
            }
        });
        let end = run();
        is_over.store(true, Ordering::SeqCst);
        watcher.thread().unpark();
        end
    });
    controls.set_paused(false);
    end
}
