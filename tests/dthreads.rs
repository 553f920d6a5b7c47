//! `--policy dthreads`: private views make a program repeat, races and all, with no recompiling.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::support::scheduled::{FIRST_SOFTWARE_KVM, instrumented, machine, native_results, unmodified};
use crate::support::{Run, backends, compile, repository, scratch, soak};

const BOTH: [&str; 2] = ["dthreads", "dthreads,-partial"];

/// Built by a plain compiler, which gets nothing of ours but the header.
fn with_header(source: &str) -> PathBuf {
    compile(source, &["cc", "-I", repository("guest-agent/runtime/include").to_str().unwrap()])
}

fn under(run: Run, policy: &str, program: &Path, arguments: &[&str]) -> Run {
    arguments.iter().fold(run.option("--policy", policy).program(program), Run::arg)
}

/// The one output of `runs` runs, spread over back ends and vCPU counts.
fn only_result(policy: &str, program: &Path, arguments: &[&str], runs: usize) -> String {
    let result = |index| {
        // Software KVM takes minutes over many forks, so it is left out.
        let done = under(machine(index % FIRST_SOFTWARE_KVM), policy, program, arguments).finish();
        assert!(done.expect(0).stderr().ends_with("repeats, data races included\n"), "{done}");
        done.stdout()
    };
    let mut results: BTreeSet<_> = (0..runs).map(result).collect();
    assert_eq!(results.len(), 1, "{program:?} under {policy}: {results:#?}");
    results.pop_first().unwrap()
}

#[test]
fn an_unmodified_racy_program_gives_one_result() {
    let program = unmodified("signature.c");
    assert_eq!(native_results(&program, &[], 50, 3).len(), 3, "it does not vary by itself");
    let result = only_result("dthreads", &program, &[], soak(8, 200));
    assert_eq!(
        under(machine(FIRST_SOFTWARE_KVM), "dthreads", &program, &[]).finish().expect(0).stdout(),
        result
    );
}

#[test]
fn the_papers_consumers_are_served_in_order() {
    let program = unmodified("consumers.c");
    assert_eq!(native_results(&program, &[], 200, 2).len(), 2, "it does not vary by itself");
    for policy in BOTH {
        assert_eq!(only_result(policy, &program, &[], soak(2, 100)), "0 1 2 3\n");
    }
}

#[test]
fn skip_moves_the_long_thread_to_a_later_phase() {
    let program = with_header(repository("bench/workloads/long_and_short.c").to_str().unwrap());
    let order = |skip| only_result("dthreads", &program, &[skip, "3", "1000000"], soak(2, 100));
    assert_eq!(order("0"), "1(1) 2(2) 2(3) 2(4) 3(2) 3(3) 3(4) end\n");
    assert_eq!(order("1"), "2(2) 2(3) 2(4) 1(1) 3(2) 3(3) 3(4) end\n");
}

#[test]
fn groups_and_skipping_threads_really_run_side_by_side() {
    let program = with_header("scheduled/overlap.c");
    for backend in backends() {
        let meeting = |policy, arguments: [&str; 2]| {
            under(Run::on(backend), policy, &program, &arguments).finish().expect(0).stdout()
        };
        assert_eq!(meeting("dthreads", ["locks", "1000000000"]), "together\n");
        assert_eq!(meeting("dthreads,-partial", ["locks", "100"]), "apart\n");
        assert_eq!(meeting("dthreads", ["skip", "1000000000"]), "together\n");
    }
}

#[test]
fn views_merge_wherever_threads_write() {
    let program = with_header("scheduled/views.c");
    assert!(only_result("dthreads", &program, &[], soak(2, 24)).ends_with("counting done\n"));
    assert_eq!(only_result("dthreads,-partial", &program, &["groups"], soak(1, 24)), "groups done\n");
}

#[test]
fn the_primitives_work_and_repeat() {
    let program = unmodified("primitives.c");
    for case in
        ["conditions", "other_locks", "semaphores", "once_and_destructors", "joins", "cancellation", "c11"]
    {
        assert!(only_result("dthreads", &program, &[case], soak(1, 8)).ends_with(&format!("{case} done\n")));
    }
    only_result("dthreads", &unmodified("talking.c"), &[], soak(2, 8));
    // Its atomic operations are synchronisation, once we can see them.
    only_result("dthreads", &instrumented("signature.cpp"), &[], soak(1, 8));
}

#[test]
fn an_end_in_any_thread_ends_them_all() {
    let program = unmodified("ends.c");
    for backend in backends() {
        // A thread that lived on would keep the pipe open.
        let script = r#"echo "$(for case in exits succeeds aborts outlives abandons; do ./ends $case; echo $?; done)""#;
        let run = Run::on(backend).directory(program.parent().unwrap()).option("--copy", "ends");
        let done = run.option("--policy", "dthreads").shell(script).finish();
        assert_eq!(done.expect(0).stdout(), "leaving\n7\n0\n134\nlast\n0\nabandons done\n0\n");
    }
}

#[test]
fn what_the_model_cannot_do_is_refused() {
    let run = |source, case| under(Run::on("host"), "dthreads", &unmodified(source), &[case]).finish();
    run("ends.c", "forks").expect(125).says("calls fork after it has created a thread");
    run("primitives.c", "mutex_types").expect(125).says("holds a robust mutex");
    run("failing.c", "inversion").expect(123).says("for the mutex `left`, held by thread 2");

    let library = compile("answer.c", &["cc", "-shared", "-fPIC", "-DLIBRARY"]);
    let loading = under(Run::on("host"), "dthreads", &unmodified("ends.c"), &["loads"]).arg(library).finish();
    loading.expect(125).says("loads a library after it has created a thread");

    let folder = scratch();
    let options = [
        ("--record", folder.path().join("run.vc")),
        ("--gdb", "0".into()),
        ("--trace", repository("examples/traces/account-in-turn.vc")),
    ];
    for (option, value) in options {
        let done = under(Run::on("host").option(option, value), "dthreads", Path::new("true"), &[]).finish();
        done.expect(125).says(&format!("dthreads cannot be used with {option}"));
    }
}
