//! What `--policy machine` costs, against the plain emulation of one vCPU and against no VM.

use std::path::{Path, PathBuf};

use irs_vmm::tool;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result};
use crate::figure::{Case, Figure};
use crate::lab::Lab;
use crate::run::Run;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "deterministic",
    about: "The deterministic machine against plain QEMU",
    tables: &[Table::new("", "From start to end, s", Layout::List(&[]))],
    run,
};

const PLAIN: &str = "--policy=free";
const MACHINE: &str = "--policy=machine";

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let under = |policy, program: &Path| lab.run(Backend::Qemu, program).option("--vcpus=1").option(policy);
    let timed = |label: &str, run: Run, output: Vec<u8>| {
        Case::new(label, Backend::Qemu, move || Ok(run.expect_output(&output)?.wall_time()))
    };

    let (nothing, sleep) = (installed("true")?, installed("sleep")?);
    let starts = [
        timed("plain, true", under(PLAIN, &nothing), Vec::new()),
        timed("machine, true", under(MACHINE, &nothing), Vec::new()),
        timed("machine, sleep 3600", under(MACHINE, &sleep).argument(3600), Vec::new()),
    ];

    let (bzip2, lines) = (installed("bzip2")?, if lab.quick { 100_000_u64 } else { 600_000 });
    let text: String = (0..lines).map(|line| format!("{}\n", line * line % 1_000_003)).collect();
    let input = lab.write("bzip2-input", &text)?;
    let compress = |run: Run| run.argument("-c").argument(input.display());
    let right = compress(lab.run(Backend::Native, &bzip2)).output()?;
    let work = [("plain, bzip2", PLAIN), ("machine, bzip2", MACHINE)]
        .map(|(label, policy)| timed(label, compress(under(policy, &bzip2)), right.clone()));
    Ok(vec![
        lab.measure("start", "A trivial program and a long sleep, from start to end", "s", &starts)?,
        lab.measure("bzip2", "bzip2, from start to end", "s", &work)?,
        compute(lab)?,
    ])
}

/// The guest's own clock is virtual, so this takes the host's time, less that of a run with no rounds.
fn compute(lab: &Lab) -> Result<Figure> {
    let program = &lab.build("compute", "cc", include_str!("../../workloads/compute.c"))?;
    let rounds: u64 = if lab.quick { 100_000_000 } else { 1_000_000_000 };
    let run = move |backend, rounds: u64| lab.run(backend, program).option(MACHINE).argument(rounds);
    let results = &[run(Backend::Native, rounds).result()?, run(Backend::Native, 0).result()?];
    let case = |backend| {
        Case::new("loop", backend, move || {
            let (empty, whole) =
                (run(backend, 0).expect(&results[1])?, run(backend, rounds).expect(&results[0])?);
            Ok(whole.sample(whole.wall_time().value - empty.wall_time().value))
        })
    };
    let backends = [Some(Backend::Native), Backend::kvm(), Some(Backend::Qemu)].into_iter().flatten();
    lab.measure(
        "compute",
        "A compute loop on the machine, by the host's clock",
        "s",
        &backends.map(case).collect::<Vec<_>>(),
    )
}

fn installed(name: &str) -> Result<PathBuf> {
    let found =
        tool::in_path(name).into_iter().next().ok_or(std::io::Error::from(std::io::ErrorKind::NotFound));
    found.context(format!("find {name}"))
}
