//! `explore` and the C++ memory model: stale loads, and races by the language's rules.

#[path = "../sched/tests/memory/axioms.rs"]
mod axioms;
#[path = "../sched/tests/memory/litmus.rs"]
mod litmus;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use irs_sched::memory::Operation;

use self::litmus::{Instruction, Outcome};
use crate::support::{IRS_VMM, Run, compile, line_of, repository, scratch, soak, vm_backends};

fn vm() -> &'static str {
    vm_backends().first().copied().unwrap_or("host")
}

/// Failures go to `bug.vc` in `folder`.
fn explore(backend: &str, folder: impl AsRef<Path>) -> Run {
    Run::new(["explore", "--accel", backend, "--record", "bug.vc"])
        .with_report()
        .directory(folder)
        .limit(1200)
}

fn instrumented(name: &str) -> PathBuf {
    compile(&format!("memory/{name}.c"), &[IRS_VMM, "cc", "-w"])
}

#[test]
fn a_stale_load_is_found_and_told_and_replays_only_where_the_orders_allow_it() {
    let (folder, program) = (scratch(), instrumented("store_buffering"));
    let [store, load] = ["store", "load"].map(|mark| line_of("memory/store_buffering.c", mark));
    let found = explore(vm(), &folder).program(&program).arg("1").finish();
    found
        .expect(1)
        .says(&format!("the relaxed load at {load}"))
        .says(&format!("misses the relaxed store at {store}"));
    assert_eq!(found.says("use seq_cst").report("model"), "c11");

    let replay = |trace: &str| Run::on(vm()).directory(&folder).option("--trace", trace).program(&program);
    replay("bug.vc").option("--record", "again.vc").arg("1").finish().expect(134);
    replay("again.vc").arg("1").finish().expect(134);
    replay("bug.vc").arg("0").finish().expect(0);

    for (option, value) in [("--model", "sc"), ("--strategy", "dpor")] {
        let done = explore("host", &folder).option(option, value).program(&program).arg("1").finish();
        assert_eq!(done.expect(0).says("all 3 classes").report("model"), "sc");
    }
    let both = explore("host", &folder).option("--model", "c11").option("--strategy", "dpor");
    both.program(&program).finish().expect(125).says("not for dpor");
}

#[test]
fn lock_free_structures_pass_and_fail_with_any_one_order_weakened() {
    let folder = scratch();
    let structures =
        [("treiber_stack", 2), ("ring_buffer", 4), ("chase_lev", 4), ("seqlock", 4), ("reference_count", 2)];
    for (name, orders) in structures {
        let search = |runs, weakened: u32| {
            let run = explore(soak("host", vm()), &folder).flag("--fail-on-race").option("--runs", runs);
            run.program(instrumented(name)).arg(weakened.to_string()).finish()
        };
        search(soak("200", "1000"), 0).expect(0);
        (1..=orders).for_each(|weakened| _ = search("1000", weakened).expect(1).says("help: "));
    }
}

#[test]
fn lock_free_structures_in_rust_pass_and_fail_with_any_one_order_weakened() {
    let (folder, source) = (scratch(), repository("tests/programs/memory/structures/."));
    Run::of("cp", [Path::new("-R"), &source, folder.path()]).finish().expect(0);
    let build = Run::new(["cargo", "build", "--release", "--target-dir", "target"]);
    build.directory(&folder).limit(600).finish().expect(0);
    for name in ["seqlock", "ring_buffer"] {
        let search = |runs, weakened: u32| {
            let run = explore(soak("host", vm()), &folder).flag("--fail-on-race").option("--runs", runs);
            run.program("target/x86_64-unknown-linux-gnu/release/structures")
                .arg(name)
                .arg(weakened.to_string())
                .finish()
        };
        search(soak("100", "1000"), 0).expect(0);
        (1..=4)
            .step_by(soak(3, 1))
            .for_each(|weakened| _ = search("1000", weakened).expect(1).says("help: "));
    }
}

#[test]
fn a_race_names_the_order_to_strengthen_and_its_replay_fails_until_that_is_done() {
    let (folder, program) = (scratch(), instrumented("reference_count"));
    let mend = format!("make the relaxed update at {} release", line_of("memory/reference_count.c", "drop"));
    explore("host", &folder).flag("--fail-on-race").program(&program).arg("1").finish().expect(1).says(&mend);
    let replay = || Run::on(vm()).directory(&folder).option("--trace", "bug.vc").program(&program);
    assert_eq!(replay().arg("1").finish().expect(1).says("data race on payload").report("outcome"), "race");
    replay().arg("0").finish().expect(0).says("has none under it");
}

#[test]
fn a_local_static_is_no_race_and_a_lock_that_was_not_rebuilt_is_named_once() {
    let folder = scratch();
    let search = |program| {
        explore("host", &folder).flag("--fail-on-race").option("--runs", "20").program(program).finish()
    };
    search(compile("memory/local_static.cpp", &[IRS_VMM, "c++"])).expect(0);

    let library = compile("memory/library_lock.c", &["cc", "-DLIBRARY", "-fPIC", "-shared"]);
    let done = search(compile(
        "memory/library_lock.c",
        &[IRS_VMM, "cc", "-Wl,--no-as-needed", library.to_str().unwrap()],
    ));
    done.expect(0).says("library_lock was not rebuilt, so we do not see its synchronisation");
    assert!(!done.stderr().contains("data race") && done.report("outcome") == "incomplete", "{done}");
}

/// A program that runs each of `tests` in turn, and fails if one has an outcome that is not beside it.
fn build_litmus(folder: &Path, tests: &[(Vec<Instruction>, BTreeSet<Outcome>)]) -> PathBuf {
    let (mut bodies, mut checks) = ([const { String::new() }; 4], String::new());
    for (test, (program, passing)) in tests.iter().enumerate() {
        let mut results = Vec::new();
        for (at, Instruction { thread, operation, order, variable, value }) in program.iter().enumerate() {
            let (place, result) = (format!("&cells[{test}][{variable}]"), format!("seen[{test}][{at}]"));
            bodies[*thread] += &match operation {
                Operation::Load => format!("{result} = atomic_load_explicit({place}, memory_order_{order});"),
                Operation::Store => format!("atomic_store_explicit({place}, {value}, memory_order_{order});"),
                Operation::Update => {
                    format!("{result} = atomic_exchange_explicit({place}, {value}, memory_order_{order});")
                }
                Operation::Fence => format!("atomic_thread_fence(memory_order_{order});"),
            };
            results.extend(operation.reads().then_some(result));
        }
        bodies.iter_mut().for_each(|body| *body += "pthread_barrier_wait(&barrier);\n");
        let key = results.iter().fold("0L".into(), |key: String, result| format!("({key}) * 10 + {result}"));
        let case = |outcome: &Outcome| {
            format!("case {}:", outcome.iter().fold(0, |key, &it| key * 10 + u64::from(it)))
        };
        checks += &format!(
            "switch ({key}) {{ {} break; default: return 1; }}\n",
            passing.iter().map(case).collect::<String>()
        );
    }
    let threads =
        bodies.iter().enumerate().map(|(it, body)| format!("void *t{it}(void *_) {{ {body} return _; }}\n"));
    let text = format!(
        "#include <pthread.h>\n#include <stdatomic.h>\n\
         atomic_int cells[{count}][3]; int seen[{count}][9]; pthread_barrier_t barrier;\n{}\
         int main(void) {{ pthread_t t[4]; void *(*bodies[])(void *) = {{t0, t1, t2, t3}};\n\
         pthread_barrier_init(&barrier, 0, 4);\n\
         for (int i = 0; i < 4; i++) pthread_create(&t[i], 0, bodies[i], 0);\n\
         for (int i = 0; i < 4; i++) pthread_join(t[i], 0);\n{checks}}}\n",
        threads.collect::<String>(),
        count = tests.len()
    );
    let source = folder.join(format!("litmus-{:.16}.c", blake3::hash(text.as_bytes()).to_hex().as_str()));
    fs::write(&source, text).unwrap();
    compile(source.to_str().unwrap(), &[IRS_VMM, "cc", "-w"])
}

#[test]
fn compiled_litmus_tests_and_random_programs_show_no_forbidden_outcome() {
    let folder = scratch();
    let texts = litmus::TESTS.iter().map(|test| test.1.into()).chain((0..20).map(litmus::random));
    let with_allowed = |text: String| (litmus::parse(&text), axioms::outcomes(&litmus::parse(&text)).allowed);
    let program = build_litmus(folder.path(), &texts.map(with_allowed).collect::<Vec<_>>());
    let search = explore(soak("host", vm()), &folder)
        .option("--strategy", "random")
        .option("--runs", soak("50", "10000"));
    search.program(program).finish().expect(0).says("weak memory was only sampled");
}

#[test]
fn each_weak_outcome_of_a_compiled_litmus_test_is_found() {
    let folder = scratch();
    for (name, text, outcome, _) in litmus::TESTS.iter().filter(|test| test.3).step_by(soak(6, 1)) {
        let program = litmus::parse(text);
        let mut others = axioms::outcomes(&program).reachable;
        others.remove(*outcome);
        let search = explore(soak("host", vm()), &folder).option("--runs", "1000");
        let found = search.program(build_litmus(folder.path(), &[(program, others)])).finish();
        assert!(found.stderr().contains("the failure needs weak memory"), "{name}: {found}");
    }
}
