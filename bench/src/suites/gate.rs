//! The default gate's two basic costs: a hand-off, and an event that need not wait.

use irs_trace::Constraint;

use super::Suite;
use crate::backend::Backend;
use crate::error::Result;
use crate::figure::{Case, Figure, Row, Sample};
use crate::lab::{Lab, host_cores, trace_of};
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "gate",
    about: "A hand-off, and a marked event among 2 to 256 threads",
    tables: &[
        Table::new("hand-off", "A hand-off, ns", Layout::Grid),
        Table::new("free-event", "A marked event that need not wait, ns", Layout::Grid),
    ],
    run,
};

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

/// In the order of `hand_off.c`.
const WAYS: [&str; 4] = ["bare cache line", "marked", "bare, without pause", "bare futex"];

fn nanoseconds(seconds: &Sample) -> Sample {
    Sample { value: seconds.value * 1e9, counts: seconds.counts.clone() }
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

    // Each stroke of this is a `sem_post` and a `sem_wait`. The time is that of its whole run.
    const ORDERINGS: u64 = 100_000;
    let volley = lab.build("volley", "cc", include_str!("../../workloads/volley.c"))?;
    let (recording, played) = (lab.path("volley.vc"), ORDERINGS.to_string());
    lab.run(Backend::Host, &volley)
        .option("--record")
        .option(&recording)
        .argument(ORDERINGS)
        .expect(&played)?;

    let figure = |backend: Backend| {
        let futex_strokes = if backend == Backend::SoftwareKvm { 200 } else { 2000 };
        let run = lab.run(backend, &program).option("--real-time").option("--trace").option(&trace);
        let run = run.argument(STROKES).argument(futex_strokes);
        let name = format!("hand-off-on {}", backend.label());
        let replay = lab.run(backend, &volley).option("--trace").option(&recording).argument(ORDERINGS);
        Figure::show(&name, "A hand-off between two running threads", "ns", || {
            // The batches of a run alternate between the ways, and the first of each warms it up.
            let runs = (0..lab.repeats).map(|_| run.expect("in turn")?.own_times::<{ WAYS.len() }>());
            let runs = runs.collect::<Result<Vec<_>>>()?;
            let row = |(way, label): (usize, &&str)| {
                Row::new(label, backend, &runs.iter().map(|run| nanoseconds(&run[way])).collect::<Vec<_>>())
            };
            let each = |_| Ok((replay.expect(&played)?.program_time().value * 1e9 / ORDERINGS as f64).into());
            let replays = (0..lab.repeats).map(each).collect::<Result<Vec<_>>>()?;
            Ok(WAYS
                .iter()
                .enumerate()
                .map(row)
                .chain([Row::new("in a recording", backend, &replays)])
                .collect())
        })
    };
    lab.fast_backends().chain(Some(Backend::Qemu).filter(|&qemu| lab.allows(qemu))).map(figure).collect()
}

fn free_events(lab: &Lab) -> Result<Figure> {
    let program = lab.build("marks", "irs-vmm cc --manual", include_str!("../../workloads/marks.c"))?;
    let mut cases = Vec::new();
    for backend in lab.fast_backends() {
        // Software KVM takes tens of milliseconds to start a thread.
        let sizes: &[u32] = match backend {
            Backend::SoftwareKvm if lab.quick => &[2, 16],
            _ => &[2, 16, 256],
        };
        for threads in sizes {
            let run = lab.run(backend, &program).option("--real-time").option("--policy").option("free");
            let run = run.argument(threads);
            cases.push(Case::new(format!("{threads} threads"), backend, move || {
                Ok(nanoseconds(&run.expect("51200000")?.own_time()?))
            }));
        }
    }
    lab.measure("free-event", "A marked store that need not wait", "ns", &cases)
}
