//! Whatever a fork server sends as its reports, the monitor reads without a panic.

#![no_main]

use irs_abi::search::frames;
use irs_vmm::explore::Execution;

libfuzzer_sys::fuzz_target!(|message: Vec<u64>| {
    for execution in frames(&message).filter_map(|(report, _)| Execution::read(report)) {
        execution.symptom().map(|symptom| execution.failing_sites(symptom));
    }
});
