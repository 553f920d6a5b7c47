//! The default gate's two basic costs: a hand-off, and an event that need not wait.

use irs_trace::Constraint;

use super::Suite;
use crate::error::Result;
use crate::figure::{Case, Figure, Sample};
use crate::lab::{Lab, host_cores, trace_of};
use crate::run::{Backend, Run};

pub const SUITE: Suite =
    Suite { name: "gate", about: "A hand-off, and a marked event among 2 to 256 threads", run };

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    lab.write_headers()?;
    let mut figures = Vec::new();
    if host_cores() > 1 {
        figures = hand_offs(lab)?;
    } else {
        println!("\nSkipped the hand-offs: they need two cores");
    }
    figures.push(free_events(lab)?);
    Ok(figures)
}

fn in_nanoseconds<'a>(label: &str, backend: Backend, run: Run, result: &'a str) -> Case<'a> {
    Case::new(label, backend, move || {
        let seconds = run.expect(result)?.own_time()?;
        Ok(Sample { value: seconds.value * 1e9, ..seconds })
    })
}

fn hand_offs(lab: &Lab) -> Result<Vec<Figure>> {
    const STROKES: u64 = 20_000;
    let program = lab.build("hand_off", "irs-vmm cc --manual", include_str!("../../workloads/hand_off.c"))?;
    let thread_of = |stroke: u64| 1 + stroke as u32 % 2;
    let in_turn = (1..STROKES).map(|stroke| Constraint {
        thread: thread_of(stroke),
        at: stroke / 2,
        after: thread_of(stroke - 1),
        count: stroke.div_ceil(2),
    });
    let trace = lab.write_trace("in-turn.vc", &trace_of(2, in_turn)?)?;

    let figure = |backend: Backend| {
        let base = lab.run(backend, &program).option("--real-time").option("--trace").option(&trace);
        let case = |label, way, strokes| {
            in_nanoseconds(label, backend, base.clone().argument(way).argument(strokes), "in turn")
        };
        let cases = [
            case("bare cache line", "spin", STROKES),
            case("default gate", "gate", STROKES),
            case("bare futex", "futex", if backend == Backend::SoftwareKvm { 200 } else { 2000 }),
        ];
        let name = format!("hand-off-{}", backend.label().replace(' ', "-"));
        lab.measure(&name, "A hand-off between two running threads", "ns", &cases)
    };
    lab.fast_backends().chain([Backend::Qemu]).map(figure).collect()
}

fn free_events(lab: &Lab) -> Result<Figure> {
    let program = lab.build("marks", "irs-vmm cc --manual", include_str!("../../workloads/marks.c"))?;
    let mut cases = Vec::new();
    for backend in lab.fast_backends() {
        // Software KVM takes tens of milliseconds to start a thread.
        let few = backend == Backend::SoftwareKvm;
        for threads in if few { &[2, 16][..] } else { &[2, 4, 16, 64, 256] } {
            let run = lab.run(backend, &program).option("--real-time").option("--policy").option("free");
            cases.push(in_nanoseconds(
                &format!("{threads} threads"),
                backend,
                run.argument(threads),
                "51200000",
            ));
        }
    }
    lab.measure("free-event", "A marked store that need not wait", "ns", &cases)
}
