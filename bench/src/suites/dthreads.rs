//! What private views cost against pthreads, and what partial parallelisation and SKIP win back.

use std::fs;
use std::path::Path;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result};
use crate::figure::{Case, Figure};
use crate::lab::Lab;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "dthreads",
    about: "Dthreads against pthreads, partial parallelisation, and SKIP",
    tables: &[
        Table::new("views", "Seconds", Layout::Ratios),
        Table::new("skip", "A long thread beside a short one, s", Layout::Ratios),
    ],
    run,
};

const THREADS: u32 = 2;

/// Each with its size in the short form.
const WORKLOADS: [(&str, &str, u64); 4] = [
    ("kmeans", include_str!("../../workloads/kmeans.c"), 400_000),
    ("word_count", include_str!("../../workloads/word_count.c"), 400),
    ("linear_regression", include_str!("../../workloads/linear_regression.c"), 300_000_000),
    ("disjoint_locks", include_str!("../../workloads/disjoint_locks.c"), 150_000_000),
];

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (name, source, size) in WORKLOADS {
        figures.push(against_pthreads(lab, name, &lab.build(name, "cc", source)?, size)?);
    }
    figures.push(skip(lab)?);
    Ok(figures)
}

fn scaled(lab: &Lab, size: u64) -> u64 {
    if lab.quick { size } else { 2 * size }
}

fn against_pthreads(lab: &Lab, name: &str, program: &Path, size: u64) -> Result<Figure> {
    let base = |backend| lab.run(backend, program).argument(THREADS).argument(scaled(lab, size));
    let result = &base(Backend::Native).result()?;
    let case = |label: &str, backend| {
        let run = base(backend).option("--policy").option(label);
        Case::new(label, backend, move || Ok(run.expect(result)?.program_time()))
    };
    let mut cases = vec![case("pthreads", Backend::Native)];
    cases.extend(
        lab.fast_backends()
            .flat_map(|backend| ["dthreads,-partial", "dthreads"].map(|policy| case(policy, backend))),
    );
    lab.measure(
        &format!("views-{name}"),
        &format!("{name} on {THREADS} threads, the program alone"),
        "s",
        &cases,
    )
}

fn skip(lab: &Lab) -> Result<Figure> {
    let header = include_str!("../../../guest-agent/runtime/include/irs.h");
    fs::write(lab.path("irs.h"), header).context("write irs.h")?;
    let program = lab.build("long_and_short", "cc", include_str!("../../workloads/long_and_short.c"))?;
    let variants = [("without SKIP", 0, "1(1) 2(2) 3(2) end"), ("irs_skip(1)", 1, "2(2) 1(1) 3(2) end")];
    let mut cases = Vec::new();
    for backend in lab.fast_backends() {
        cases.extend(variants.map(|(label, phases, order)| {
            let run = lab.run(backend, &program).option("--policy=dthreads").argument(phases).argument(1);
            let run = run.argument(scaled(lab, 150_000_000));
            Case::new(label, backend, move || Ok(run.expect(order)?.program_time()))
        }));
    }
    lab.measure("skip", "A long thread and a short one under dthreads, the program alone", "s", &cases)
}
