//! How recording and replay grow with the length of the trace.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result, wrong_result};
use crate::figure::{Case, Figure, Sample};
use crate::lab::Lab;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "recordings",
    about: "Time and memory to record and replay long traces",
    tables: &[Table::new("", "From start to end, s", Layout::List(&["MiB at the peak"]))],
    run,
};

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let program = lab.build("volley", "cc", include_str!("../../workloads/volley.c"))?;
    let backend = if lab.quick { Backend::Host } else { Backend::kvm().unwrap_or(Backend::Qemu) };
    let lengths: [u64; 2] = if lab.quick { [100_000, 1_000_000] } else { [1_000_000, 10_000_000] };
    let mut cases = Vec::new();
    // The first round records each trace before it replays it.
    for length in lengths {
        for (label, option) in [("record", "--record"), ("replay", "--trace")] {
            let trace = lab.path(&format!("volley-{length}.vc"));
            let run = lab.run(backend, &program).option(option).option(&trace).argument(length);
            cases.push(Case::new(format!("{label} {length} orderings"), backend, move || {
                let (outcome, mebibytes) = run.expect_with_peak_memory(&length.to_string())?;
                check_length(&trace, length)?;
                let Sample { value, mut counts } = outcome.wall_time();
                counts.push(("MiB at the peak", mebibytes));
                Ok(Sample { value, counts })
            }));
        }
    }
    Ok(vec![lab.measure("length", "Two threads that take turns, from start to end", "s", &cases)?])
}

fn check_length(trace: &Path, length: u64) -> Result<()> {
    let lines = BufReader::new(File::open(trace).context("open the recording")?)
        .split(b'\n')
        .map_while(|line| line.ok());
    let entries =
        lines.filter(|line| !line.starts_with(b"#")).flatten().filter(|&byte| byte == b'(').count() as u64;
    if entries < length {
        Err(wrong_result(format!("{length} entries"), entries.to_string()))
    } else {
        Ok(())
    }
}
