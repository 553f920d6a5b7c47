//! Whatever a guest writes into the shared region, the monitor answers and explains without a panic.

#![no_main]

use std::mem::offset_of;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use irs_abi::channel::{Channel, Endpoint, MAX_PAYLOAD};
use irs_abi::message::ToMonitor;
use irs_abi::region::{CHANNEL, SCHEDULE};
use irs_abi::schedule::{Call, Page, Slot};
use irs_sched::gate::Gate;
use irs_vmm::monitor::{Identity, Monitor, Schedule};
use irs_vmm::region::Region;
use irs_vmm::session::Ending;
use irs_vmm::trace_file::TraceFile;

const TRACES: [&[u8]; 2] =
    [b"{(2,[3:1:0]),(3,[1:2:0])}", include_bytes!("../../trace/tests/traces/version-1.vc")];
const THREADS: u32 = 3;

/// The starts of the parts that the monitor reads.
const PARTS: [usize; 9] = [
    CHANNEL.start + size_of::<Channel>() / 2,
    SCHEDULE.start + offset_of!(Page, status),
    SCHEDULE.start + offset_of!(Page, text),
    SCHEDULE.start + offset_of!(Page, modules),
    SCHEDULE.start + offset_of!(Page, stacks),
    SCHEDULE.start + offset_of!(Page, slots) + size_of::<Slot>(),
    SCHEDULE.start + offset_of!(Page, slots) + size_of::<Slot>() * 2,
    SCHEDULE.start + offset_of!(Page, slots) + size_of::<Slot>() * 3,
    SCHEDULE.start + offset_of!(Page, log),
];

/// Bytes for an offset in a part, and then perhaps a call with its words.
type Step<'a> = (u8, u8, &'a [u8], Option<(u8, u8, u64)>);

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<Step>)| {
    let (trace, trap, steps) = input;
    let trace =
        TRACES.get(usize::from(trace) % 3).map(|text| TraceFile::from_bytes("t", text.to_vec()).unwrap());
    let gate = if trap { Gate::Trap } else { Gate::Default };
    let schedule = Schedule { trace, gate, record: Some("/dev/null".into()), ..Schedule::default() };
    let region = Arc::new(Region::new().unwrap());
    let monitor = Monitor::new(region.clone(), schedule, drop).unwrap();
    let page = region.schedule();
    for word in [&page.status.owner, &page.status.highest, &page.status.created] {
        word.store(THREADS, Relaxed);
    }

    let (mut endpoint, mut buffer) = (Endpoint::of_monitor(region.channel()), [0; MAX_PAYLOAD]);
    let verdict = steps.into_iter().find_map(|(part, offset, bytes, call)| {
        let start = PARTS[usize::from(part) % PARTS.len()] + usize::from(offset);
        region.bytes()[start..].iter().zip(bytes).for_each(|(place, &byte)| place.store(byte, Relaxed));
        if let Ok(Some(frame)) = endpoint.receive(&mut buffer) {
            let _ = ToMonitor::try_from(frame);
        }
        let ((call, thread, word), mailbox) = (call?, &page.slots[1].mailbox);
        mailbox.call.store(u64::from(call) % (Call::ALL.len() as u64 + 1), Relaxed);
        mailbox.words[0].store(u64::from(thread) % 8, Relaxed);
        mailbox.words[1].store(word, Relaxed);
        page.pending[0].store(1 << 1, Relaxed);
        monitor.serve_calls()
    });
    let otherwise = if trap { Ending::TimedOut } else { Ending::Exited(ExitStatus::from_raw(0)) };
    let identity = Identity { command: Vec::new(), digest: String::new() };
    monitor.finish(&verdict.map_or(otherwise, Ending::Verdict), Some(identity));
});
