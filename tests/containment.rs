//! A guest that abuses the shared region and the hypercalls cannot crash the monitor, hang it or bloat it.

use std::io::{self, BufRead, BufReader};
use std::mem::offset_of;
use std::path::PathBuf;

use irs_abi::bell::{BELL_PORT, Bell, HALT_PORT, PORT_COUNT, WAKE_PORT};
use irs_abi::channel::{Channel, Frame};
use irs_abi::message::ToMonitor;
use irs_abi::region::{CHANNEL, PLAN, SCHEDULE};
use irs_abi::schedule::{Activity, Call, Page, Slot};
use irs_vmm::machine::kvm;
use rustix::process::Signal;

use crate::support::{Run, compile, scratch, skip, soak, vm_backends};

/// The most that the monitor may allocate, beside the guest's RAM.
const HEAP_MIB: u64 = 400;
const GUEST_MIB: u64 = 128;
/// For QEMU, which inherits the cap, and takes this much for translated code.
const QEMU_MIB: u64 = 1100;

fn hostile() -> PathBuf {
    let page = |offset| SCHEDULE.start + offset;
    let kind = |message: ToMonitor| Frame::from(message).kind as usize;
    let layout = [
        ("PLAN", PLAN.start),
        ("TO_MONITOR", CHANNEL.start + size_of::<Channel>() / 2),
        ("STATUS", page(offset_of!(Page, status))),
        ("OWNER", page(offset_of!(Page, status.owner))),
        ("HIGHEST", page(offset_of!(Page, status.highest))),
        ("CREATED", page(offset_of!(Page, status.created))),
        ("PENDING", page(offset_of!(Page, pending))),
        ("TEXT", page(offset_of!(Page, text))),
        ("SLOTS", page(offset_of!(Page, slots))),
        ("LOG", page(offset_of!(Page, log))),
        ("SLOT_BYTES", size_of::<Slot>()),
        ("MAILBOX", offset_of!(Slot, mailbox)),
        ("ACTIVITY", offset_of!(Slot, waiting.activity)),
        ("ROLE", offset_of!(Slot, waiting.role)),
        ("OTHER", offset_of!(Slot, waiting.other)),
        ("ACTIVITY_GATE", Activity::Gate as usize),
        ("CALL_STALLED", Call::Stalled as usize),
        ("CALL_STUCK", Call::Stuck as usize),
        ("CALL_TRACE_TEXT", Call::TraceText as usize),
        ("MESSAGE_FILE", kind(ToMonitor::File { mode: 0, path: &[] })),
        ("MESSAGE_FILE_DATA", kind(ToMonitor::FileData { bytes: &[] })),
        ("BELL_CALL", Bell::Call as usize),
        ("BELL_CHANNEL", Bell::Channel as usize),
        ("BELL_PORT", BELL_PORT.into()),
        ("HALT_PORT", HALT_PORT.into()),
        ("WAKE_PORT", WAKE_PORT.into()),
        ("PORT_COUNT", PORT_COUNT.into()),
    ];
    let macros = layout.map(|(name, value)| format!("-D{name}={value}L"));
    // Static, so that the runtime does not use the page as well.
    compile(
        "hostile.c",
        &["cc", "-static"].into_iter().chain(macros.iter().map(String::as_str)).collect::<Vec<_>>(),
    )
}

/// Software KVM counts here: it is our own monitor that is on trial.
fn machines() -> Vec<&'static str> {
    let mut machines = vm_backends();
    match kvm::probe() {
        kvm::Host::Software if irs_vmm::kernel::small::path().is_ok_and(|path| path.exists()) => {
            machines.push("kvm")
        }
        kvm::Host::Hardware => {}
        _ => skip("under kvm: this machine has none, or no kernel for it"),
    }
    machines
}

fn attack(backend: &str, way: &str, seed: u32) -> Run {
    let run =
        Run::on(backend).cap_memory(HEAP_MIB + GUEST_MIB + if backend == "qemu" { QEMU_MIB } else { 0 });
    run.option("--memory", format!("{GUEST_MIB}M")).program(hostile()).arg(way).arg(seed.to_string())
}

#[test]
fn noise_on_the_page_and_in_calls_ends_the_run_with_a_message() {
    let folder = scratch();
    for backend in machines() {
        for (way, seed) in (0..soak(2, 40)).flat_map(|seed| [("noise", seed), ("nonsense", seed)]) {
            let run = attack(backend, way, seed).option("--record", folder.path().join("run.vc"));
            let done = run.option("--gate", if seed % 2 == 0 { "trap" } else { "default" }).finish();
            assert!(matches!(done.says("error: ").status.code(), Some(122 | 123 | 125)), "{done}");
            assert!(done.errors.len() < 64 << 10 && !done.errors.contains(&0x1b), "{done}");
        }
    }
}

#[test]
fn no_use_of_the_ports_keeps_the_run_from_ending() {
    for backend in machines() {
        let mut running = attack(backend, "ports", 0).start();
        running.expect_output("done\n");
        running.signal(Signal::INT);
        running.finish().expect(130);
    }
}

#[test]
fn a_backlog_of_dear_calls_does_not_outlast_an_interrupt() {
    for backend in machines() {
        let (reader, writer) = io::pipe().unwrap();
        let running = attack(backend, "dear-calls", 0).with(|command| command.stderr(writer)).start();
        let mut lines = BufReader::new(reader).lines();
        let mut said = String::new();
        while !said.contains("gives no events") {
            said += &lines.next().unwrap_or_else(|| panic!("under {backend}: {said}")).unwrap();
        }
        running.signal(Signal::INT);
        running.finish().expect(130);
    }
}

#[test]
fn what_a_guest_can_make_us_hold_or_write_is_bounded() {
    for backend in machines() {
        attack(backend, "endless-text", 0).finish().expect(125).says("initialize_trace is longer than");
        attack(backend, "long-cycle", 0).finish().expect(122).says("32747 more");

        let out = scratch();
        attack(backend, "endless-file", 0)
            .option("--out", out.path())
            .finish()
            .expect(125)
            .says("more than its memory");
        assert_eq!(std::fs::read_dir(&out).unwrap().count(), 0);
    }
}
