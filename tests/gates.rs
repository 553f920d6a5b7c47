//! The gates: the thesis's enforce what the default does, by the calls that the thesis counts.

use std::path::PathBuf;
use std::process::Command;

use irs_sched::gate::GATES;

use crate::enforcement::{random_trace, run_bundled, violations};
use crate::support::scheduled::{line_of, marked, unmodified};
use crate::support::{IRS_VMM, Run, backends, compile, repository, soak};

const TAKE_TURNS: &str = "examples/traces/fibonacci-take-turns.vc";

fn thesis_gates() -> impl Iterator<Item = &'static str> {
    GATES.into_iter().filter(|(_, gate)| gate.design().is_some()).map(|(name, _)| name)
}

fn fibonacci() -> PathBuf {
    compile(repository("examples/fibonacci.c").to_str().unwrap(), &[IRS_VMM, "cc", "--manual"])
}

#[test]
fn every_gate_obeys_random_traces() {
    for (backend, gate) in backends().into_iter().flat_map(|it| thesis_gates().map(move |gate| (it, gate))) {
        for seed in 0..soak(1, 20) {
            let trace = random_trace(seed, [9, 2, 16][seed as usize % 3], 150);
            let done = run_bundled(Run::on(backend).option("--gate", gate), &trace);
            assert_eq!(violations(&trace, &done.expect(0).stdout()), 0, "{backend} {gate} {seed}");
        }
    }
}

/// The default gate takes over a wait after a second, and this trace has 49 in a row.
#[test]
fn every_gate_wakes_its_own_waiters() {
    for gate in thesis_gates() {
        let run = Run::on("host").option("--gate", gate).option("--timeout", "20");
        let done = run.option("--trace", repository(TAKE_TURNS)).program(fibonacci()).finish();
        assert_eq!(done.expect(0).stdout(), "i = 20365011074, j = 32951280099\n", "{gate}");
    }
}

#[test]
fn fibonacci_makes_as_many_calls_as_in_the_thesis() {
    let program = fibonacci();
    let calls = |gate, trace: &str| {
        let run = Run::on("qemu").option("--gate", gate).option("--trace", "-").stdin(trace);
        run.program(&program).finish().expect(0).report("hypercalls").as_u64().unwrap()
    };
    let take_turns = std::fs::read_to_string(repository(TAKE_TURNS)).unwrap();
    assert_eq!(["default", "proto1", "proto5"].map(|gate| calls(gate, "{}")), [0, 300, 150]);
    assert_eq!(["irs-opt", "proto1"].map(|gate| calls(gate, &take_turns)), [0, 300]);
    // One more for each of the 49 waits that is not over before it starts.
    assert!((151..=199).contains(&calls("proto6", &take_turns)));
}

#[test]
fn a_thesis_gate_goes_through_several_traces_and_explains_a_stuck_one() {
    let program = marked("marked.c");
    let run = |gate, case| Run::on("host").option("--gate", gate).program(&program).arg(case);
    for gate in thesis_gates() {
        let done = run(gate, "several_traces").finish();
        assert_eq!(done.expect(0).stdout(), "1122\n1122\n2121\nseveral_traces done\n", "{gate}");
    }
    let stuck = run("proto6", "no_trace").option("--trace", "-").stdin("{(1,[0:0:1])}").finish();
    stuck.expect(122).says("thread 3 was never registered").says(&line_of("marked.c", "before"));
}

#[test]
fn a_thesis_gate_refuses_what_it_cannot_enforce() {
    let run = || Run::on("host").option("--gate", "proto1");
    run().option("--policy", "serial").program(fibonacci()).finish().expect(125).says("--policy serial");
    run().program(unmodified("signature.c")).finish().expect(125).says("cc --manual");
}

#[test]
fn threads_that_were_moved_and_their_children_may_use_every_cpu() {
    let program = marked("cpu_sets.c");
    for (backend, vcpus) in backends().into_iter().flat_map(|it| [(it, "2"), (it, "4")]) {
        let done = Run::on(backend).option("--vcpus", vcpus).program(&program).finish();
        assert_eq!(done.expect(0).stdout(), "whole\n", "{backend} {vcpus}");
    }
}

#[test]
fn the_header_suits_old_and_strict_dialects() {
    let header = repository("guest-agent/runtime/include/irs.h");
    for (compiler, language, standard) in [("gcc", "c", "-std=c89"), ("clang", "c++", "-std=c++98")] {
        let strict = ["-O2", "-fsyntax-only", "-Wall", "-Wextra", "-pedantic", "-Werror", standard];
        let output = Command::new(compiler)
            .args(strict)
            .args(["-x", language, "/dev/null", "-include"])
            .arg(&header)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
