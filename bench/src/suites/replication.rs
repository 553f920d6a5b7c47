//! What it costs to keep two runs in step, beyond having two runs.

use std::thread;

use super::Suite;
use crate::backend::Backend;
use crate::error::Result;
use crate::figure::{Case, Figure, Sample};
use crate::lab::Lab;
use crate::run::Run;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "replication",
    about: "A replicated run against two independent runs side by side",
    tables: &[Table::new("", "Seconds", Layout::Ratios)],
    run,
};

const KMEANS: &str = include_str!("../../workloads/kmeans.c");
const VOLLEY: &str = include_str!("../../workloads/volley.c");

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let scale = if lab.quick { 1 } else { 3 };
    let vm = Backend::kvm().filter(|&kvm| kvm == Backend::HardwareKvm).unwrap_or(Backend::Qemu);
    let workloads = [
        ("kmeans", "k-means, unmodified", "cc", KMEANS, vm, vec![2, 30_000 * scale]),
        (
            "kmeans-instrumented",
            "k-means, instrumented",
            "irs-vmm cc",
            KMEANS,
            Backend::Host,
            vec![2, 10_000 * scale],
        ),
        ("volley", "Two threads that only take turns", "cc", VOLLEY, Backend::Host, vec![20_000 * scale]),
    ];
    let mut figures = Vec::new();
    for (name, title, compiler, source, backend, arguments) in workloads {
        let program = lab.build(name, compiler, source)?;
        let on = |backend| arguments.iter().fold(lab.run(backend, &program), Run::argument);
        let result = &on(Backend::Native).result()?;
        for (mode, run) in
            [("deterministic", on(backend)), ("free", on(backend).option("--policy").option("free"))]
        {
            let replicated = run.clone().subcommand("replicate");
            let cases = [
                Case::new("side by side", backend, || side_by_side(&run, result)),
                Case::new("replicated", backend, || Ok(replicated.expect(result)?.wall_time())),
            ];
            figures.push(lab.measure(
                &format!("{name}, {mode}"),
                &format!("{title}, {mode}, from start to end"),
                "s",
                &cases,
            )?);
        }
    }
    Ok(figures)
}

/// The time of the slower of two runs that start together.
fn side_by_side(run: &Run, result: &str) -> Result<Sample> {
    let (first, second) = thread::scope(|scope| {
        let other = scope.spawn(|| run.expect(result));
        (run.expect(result), other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let first = first?;
    Ok(first.sample(first.wall_time().value.max(second?.wall_time().value)))
}
