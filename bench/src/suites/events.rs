//! What instrumented programs pay: for one event, and for lockstep on work that shares little and on work that shares all.

use std::path::Path;

use super::Suite;
use crate::backend::Backend;
use crate::error::Result;
use crate::figure::{Case, Figure, Sample};
use crate::lab::Lab;
use crate::run::Run;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "events",
    about: "The cost of an event, of lockstep and of recording",
    tables: &[
        Table::new("one-event", "An instrumented access, ns", Layout::Grid),
        Table::new("kernel", "Seconds", Layout::Ratios),
    ],
    run,
};

const KERNELS: &str = include_str!("../../workloads/kernels.c");

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let mut figures = vec![one_event(lab)?];
    let instrumented = lab.build("kernels", "irs-vmm cc", KERNELS)?;
    let sanitised = lab.build("kernels-tsan", "gcc -fsanitize=thread", KERNELS)?;
    let plain = lab.build("kernels-plain", "cc", KERNELS)?;
    for kernel in ["matrix", "gravity", "histogram", "contended"] {
        figures.push(lockstep(lab, kernel, [&plain, &instrumented, &sanitised])?);
    }
    Ok(figures)
}

/// `base` under a policy, and under lockstep with and without a recording.
fn variants(lab: &Lab, base: &Run, policy: &str) -> [(String, Run); 3] {
    let under = |policy: &str| base.clone().option("--real-time").option("--policy").option(policy);
    let recorded = under("lockstep").option("--record").option(lab.path("events.vc"));
    [("lockstep".into(), under("lockstep")), ("recorded".into(), recorded), (policy.into(), under(policy))]
}

fn one_event(lab: &Lab) -> Result<Figure> {
    let program = lab.build("accesses", "irs-vmm cc", include_str!("../../workloads/accesses.c"))?;
    let millions: u32 = if lab.quick { 50 } else { 200 };
    let base = |backend| lab.run(backend, &program).argument(millions);
    let result = &base(Backend::Native).result()?;
    let mut cases = Vec::new();
    for backend in lab.fast_backends() {
        cases.extend(variants(lab, &base(backend), "free").map(|(label, run)| {
            Case::new(label, backend, move || {
                let seconds = run.expect(result)?.own_time()?;
                Ok(Sample { value: seconds.value * 1e3 / f64::from(millions), ..seconds })
            })
        }));
    }
    lab.measure("one-event", "A load or store that need not wait, with its hook", "ns", &cases)
}

fn lockstep(lab: &Lab, kernel: &str, [plain, instrumented, sanitised]: [&Path; 3]) -> Result<Figure> {
    let passes = if lab.quick { 20 } else { 40 };
    let base = |backend, program| lab.run(backend, program).argument(kernel).argument(passes);
    // ThreadSanitizer does not start under the widest address randomisation.
    let tsan = lab.run(Backend::Native, Path::new("setarch")).argument("-R").argument(sanitised.display());
    let result = &base(Backend::Native, plain).result()?;
    let case = |label, backend, run: Run| Case::new(label, backend, move || run.expect(result)?.own_time());

    let mut cases = vec![case("native".into(), Backend::Native, base(Backend::Native, plain))];
    for backend in lab.fast_backends() {
        cases.extend(
            variants(lab, &base(backend, instrumented), "serial")
                .map(|(label, run)| case(label, backend, run)),
        );
    }
    // How much faster than `serial` the machine can be at all.
    let unordered = base(Backend::Host, instrumented).option("--real-time").option("--policy=free");
    cases.push(case("free".into(), Backend::Host, unordered));
    cases.push(case("ThreadSanitizer".into(), Backend::Native, tsan.argument(kernel).argument(passes)));
    lab.measure(
        &format!("kernel-{kernel}"),
        &format!("The {kernel} kernel on two threads, by its own clock"),
        "s",
        &cases,
    )
}
