//! What the targets for the two forms of a trace share.

use irs_trace::{Trace, parse_vc};
use irs_vmm::trace_file::TraceFile;

/// Comparing and drawing cost time for each thread, which says nothing new of a wide trace.
const MOST_THREADS_COMPARED: u32 = 64;

/// Any bytes give a message, or a trace that compiles and keeps its order in both forms.
pub fn read(bytes: Vec<u8>) {
    let file = match TraceFile::from_bytes("input", bytes) {
        Ok(file) => file,
        Err(error) => {
            return assert!(irs_vmm::error::Failure::from(error).to_string().starts_with("error: "));
        }
    };
    let trace = file.trace();
    file.warning();
    irs_sched::plan::compile(trace);
    let (mut clocks, mut graph) = (String::new(), String::new());
    trace.write_vc(&mut clocks).unwrap();
    trace.write_dot(&mut graph).unwrap();
    let copies = [parse_vc(&clocks).unwrap(), irs_trace::parse(&graph, None).unwrap().0];
    if trace.threads() <= MOST_THREADS_COMPARED {
        copies.iter().chain([&trace.reduced()]).for_each(|copy| assert_same_order(trace, copy));
    }
}

fn assert_same_order(trace: &Trace, copy: &Trace) {
    assert_eq!((trace.not_implied_by(copy), copy.not_implied_by(trace)), (Vec::new(), Vec::new()));
}
