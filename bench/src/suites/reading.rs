//! Whether reading a trace costs the same for each constraint, at the usual size and at ten times that.

use std::fmt::Write;
use std::fs;
use std::time::Instant;

use irs_trace::{Constraint, Trace};

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result, wrong_result};
use crate::figure::{Case, Figure, Sample};
use crate::lab::Lab;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "reading",
    about: "The cost of reading and checking a trace, as it grows",
    tables: &[Table::new("", "Checking a constraint, ns", Layout::Grid)],
    run,
};

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let usual = if lab.quick { 50_000 } else { 200_000 };
    let forms = [("clocks", 2, "vc"), ("wide", 1000, "vc"), ("graph", 2, "gv")];
    let figure = |(name, threads, extension)| {
        let case = |constraints: u64| {
            let path = lab.path(&format!("{name}-{constraints}.{extension}"));
            fs::write(&path, relay(threads, constraints, extension)?).context("write a trace")?;
            Ok(Case::new(format!("{constraints} constraints"), Backend::Native, move || {
                let start = Instant::now();
                let output = irs_vmm::tool::output(lab.irs_vmm().args(["trace", "check"]).arg(&path))?;
                let value = start.elapsed().as_nanos() as f64 / constraints as f64;
                let expected = format!("{constraints} constraints");
                let sample = Sample { value, counts: Vec::new() };
                if output.contains(&expected) { Ok(sample) } else { Err(wrong_result(expected, output)) }
            }))
        };
        let cases = [usual, 10 * usual].into_iter().map(case).collect::<Result<Vec<_>>>()?;
        lab.measure(
            &format!(".{extension}, {threads} threads"),
            &format!("Checking a .{extension} trace of {threads} threads, per constraint"),
            "ns",
            &cases,
        )
    };
    forms.into_iter().map(figure).collect()
}

/// Threads that pass one baton round.
fn relay(threads: u64, constraints: u64, extension: &str) -> Result<String> {
    let constraints = (1..=constraints).map(|step| Constraint {
        thread: (step % threads + 1) as u32,
        at: step / threads,
        after: ((step - 1) % threads + 1) as u32,
        count: (step - 1) / threads + 1,
    });
    let trace = Trace::new(threads as u32, constraints.collect()).context("make a trace")?;
    let mut text = String::new();
    let out: &mut dyn Write = &mut text;
    if extension == "gv" { trace.write_dot(out) } else { trace.write_vc(out) }.context("format a trace")?;
    Ok(text)
}
