//! Traces are obeyed, as judged by the order that the program itself logs.

use std::collections::HashMap;
use std::fs;

use irs_sched::Rng;
use irs_trace::{Constraint, Trace};

use crate::support::scheduled::{line_of, marked};
use crate::support::{Finished, Run, backends, scratch, soak, vm_backends};

const GATES: [&str; 2] = ["default", "trap"];

/// Constraints that hold in one random order of all the events, so they have no cycle.
pub fn random_trace(seed: u64, threads: u32, events: usize) -> Trace {
    let mut rng = Rng::new(seed);
    let mut clocks = vec![0; threads as usize];
    let mut constraints = Vec::new();
    for _ in 0..events {
        let [thread, after] = [(); 2].map(|()| rng.below(threads.into()) as usize);
        constraints.push(Constraint {
            thread: thread as u32 + 1,
            at: clocks[thread],
            after: after as u32 + 1,
            count: clocks[after],
        });
        clocks[thread] += 1;
    }
    Trace::new(threads, constraints).unwrap()
}

/// Runs the bundled program, which is fitted to `fitted`.
pub fn run_bundled(run: Run, fitted: &Trace) -> Finished {
    let mut text = String::new();
    fitted.write_vc(&mut text).unwrap();
    run.option("--trace", "-").stdin(text).finish()
}

pub fn violations(trace: &Trace, log: &str) -> usize {
    let place: HashMap<_, _> = log.lines().zip(0..).collect();
    let place = |thread: u32, event: u64| place[&*format!("thread {thread} event {event}")];
    trace.constraints().iter().filter(|it| place(it.after, it.count) > place(it.thread, it.at + 1)).count()
}

#[test]
fn random_traces_are_obeyed_under_both_gates() {
    for backend in backends() {
        for seed in 0..soak(4, 60) {
            let trace = random_trace(seed, [2, 16, 5, 9][seed as usize % 4], 150);
            for gate in GATES {
                let run = Run::on(backend)
                    .option("--vcpus", ["2", "4"][seed as usize / 2 % 2])
                    .option("--gate", gate);
                assert_eq!(
                    violations(&trace, &run_bundled(run, &trace).expect(0).stdout()),
                    0,
                    "{backend} {gate} {seed}"
                );
            }
        }
    }
}

#[test]
fn the_judge_notices_a_run_that_follows_another_trace() {
    let trace = random_trace(1, 4, 150);
    // The same events, a thread at a time.
    let horizons = trace.horizons();
    let in_turn = (1..4).map(|after| Constraint {
        thread: after + 1,
        at: 0,
        after,
        count: horizons[after as usize - 1],
    });
    let last = Constraint { thread: 4, at: horizons[3] - 1, after: 1, count: 1 };
    let other = Trace::new(4, in_turn.chain([last]).collect()).unwrap();
    assert!(violations(&trace, &run_bundled(Run::on("host"), &other).expect(0).stdout()) > 0);
}

#[test]
fn a_thousand_threads_share_two_vcpus() {
    let backwards = (1..1024).map(|thread| Constraint { thread, at: 0, after: thread + 1, count: 1 });
    let trace = Trace::new(1024, backwards.collect()).unwrap();
    for backend in backends() {
        for gate in soak(&GATES[..1], &GATES) {
            let done = run_bundled(Run::on(backend).option("--gate", gate), &trace);
            assert_eq!(violations(&trace, &done.expect(0).stdout()), 0);
            assert_eq!(done.report("events").as_array().unwrap().len(), 1024);
        }
    }
}

#[test]
fn reversing_a_constraint_reverses_the_result() {
    for backend in backends() {
        for (trace, first) in [("{(2,[1:0])}", "thread 1"), ("{(1,[0:1])}", "thread 2")] {
            let done = Run::on(backend).option("--trace", "-").stdin(trace).finish();
            assert!(done.expect(0).stdout().starts_with(first), "{done}");
        }
    }
}

#[test]
fn one_process_goes_through_several_traces_unless_one_is_given() {
    let program = marked("marked.c");
    let embedded = "1122\n1122\n2121\nseveral_traces done\n";
    let alone =
        std::process::Command::new("timeout").arg("60").arg(&program).arg("several_traces").output().unwrap();
    assert_eq!(String::from_utf8_lossy(&alone.stdout), embedded);

    let folder = scratch();
    let (given, recorded) = (folder.path().join("given.gv"), folder.path().join("recorded.vc"));
    fs::write(&given, "digraph { a [tid=1, count=1]; b [tid=0, count=0]; a -> b }").unwrap();
    for backend in backends() {
        for gate in GATES {
            let run = || Run::on(backend).option("--gate", gate).program(&program).arg("several_traces");
            assert_eq!(run().option("--record", &recorded).finish().expect(0).stdout(), embedded);
            assert_eq!(run().option("--trace", &recorded).finish().expect(0).stdout(), embedded);
            let done = run().option("--trace", &given).finish();
            assert_eq!(done.expect(0).stdout(), "2211\n2211\n2211\nseveral_traces done\n");
            assert_eq!(done.report("events"), &serde_json::json!([6, 6]));
        }
    }
}

#[test]
fn a_forked_child_follows_its_trace_from_the_start() {
    for backend in backends() {
        let done = Run::on(backend).program(marked("marked.c")).arg("forked").finish();
        assert_eq!(done.expect(0).stdout(), "1122\n1122\nforked done\n", "{backend}");
    }
}

#[test]
fn unordered_threads_overlap_and_make_no_hypercalls() {
    for backend in vm_backends() {
        let run =
            |case| Run::on(backend).option("--trace", "-").stdin("{}").program(marked("marked.c")).arg(case);
        // It ends only if both threads are within their events at once.
        assert!(!run("overlap").finish().expect(0).stderr().contains("warning"));
        let calls = |gate| {
            run("busy").option("--gate", gate).finish().expect(0).report("hypercalls").as_u64().unwrap()
        };
        assert_eq!(calls("default"), 0);
        assert_eq!(calls("trap"), 2 * 2 * 500);
    }
}

#[test]
fn a_wait_on_a_thread_that_has_ended_is_explained_at_once() {
    let program = marked("marked.c");
    for backend in backends() {
        for gate in GATES {
            let run = |trace| {
                Run::on(backend)
                    .option("--gate", gate)
                    .option("--trace", "-")
                    .stdin(trace)
                    .program(&program)
                    .arg("no_trace")
            };
            run("{\n (2,[9:1])}")
                .finish()
                .expect(122)
                .says(&format!(
                    "thread 2 waits before its event 2 ({}) for thread 1 to complete 9 events",
                    line_of("marked.c", "before")
                ))
                .says("thread 1 exited after 2 events")
                .says("asked for at <stdin>:2:2  (2,[9:1])");
            run("{(1,[0:0:1])}").finish().expect(122).says("thread 3 was never registered");
        }
    }
    Run::on("host").program(&program).arg("impossible").finish().expect(122).says("<initialize_trace>:1:2");
    Run::on("host").program(&program).arg("malformed").finish().expect(125).says("<initialize_trace>:1:10");
    let alone =
        std::process::Command::new("timeout").arg("60").arg(&program).arg("impossible").output().unwrap();
    assert_eq!(alone.status.code(), Some(122));
}

#[test]
fn a_cycle_is_refused_before_boot() {
    let run = Run::on("qemu").option("--kernel", "/nonexistent").option("--trace", "-");
    run.stdin("{(1,[0:1]),\n(2,[1:0])}").finish().expect(125).says("cycle").says("<stdin>:2:1");
}

#[test]
fn sixteen_threads_on_two_vcpus_never_hang() {
    for backend in vm_backends() {
        for seed in 0..soak(4, 200) {
            let trace = random_trace(1000 + seed, 16, 300);
            let done = run_bundled(Run::on(backend).option("--vcpus", "2"), &trace);
            assert_eq!(violations(&trace, &done.expect(0).stdout()), 0, "{backend} {seed}");
        }
    }
}
