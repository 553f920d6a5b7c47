//! A search in fibers is, run for run, the search that forks would have made.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::explore::{build, explore, instrumented, vm};
use crate::support::{IRS_VMM, Run, repository, scratch, soak};

/// What one search gave, less all that is a time.
#[derive(Debug, PartialEq)]
struct Search {
    status: Option<i32>,
    runs: Vec<String>,
    report: Vec<serde_json::Value>,
    traces: Vec<String>,
}

/// Gives the search, and how many of its runs were in fibers.
fn search(run: Run, program: &Path, arguments: &[&str]) -> (Search, usize) {
    let folder = scratch();
    let run = run.directory(&folder).option("--transcript", "runs").option("--record", "bug.vc");
    let done = arguments.iter().fold(run.stdin("input").program(program), Run::arg).finish();
    let said = done.says(" runs were in fibers").stderr();
    let in_fibers = said.split(" runs were in fibers").next().unwrap().rsplit(' ').next().unwrap();
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    let failures = done.report("failures").as_array().unwrap();
    let keys = ["outcome", "executions", "classes", "failures", "races", "doubts", "assumptions"];
    let search = Search {
        status: done.status.code(),
        runs: read("runs").lines().map(Into::into).collect(),
        report: keys.map(|key| done.report(key).clone()).into(),
        traces: failures.iter().map(|failure| read(failure["trace"].as_str().unwrap())).collect(),
    };
    (search, in_fibers.parse().unwrap())
}

/// As [`search`], once both ways have agreed.
fn compare(backend: &str, runs: &str, program: &Path, arguments: &[&str]) -> (Search, usize) {
    // To name the strategy keeps the search with the threads.
    let run =
        || explore(backend).option("--strategy", "combined").option("--runs", runs).flag("--keep-going");
    let (forked, none) = search(run().flag("--no-fibers"), program, arguments);
    let (chosen, in_fibers) = search(run(), program, arguments);
    assert_eq!((&forked, none), (&chosen, 0), "{} {arguments:?}", program.display());
    (chosen, in_fibers)
}

fn assert_served((search, in_fibers): (Search, usize)) {
    let outputs = BTreeSet::from_iter(search.runs.iter().map(|run| run.split_once(' ').unwrap().1));
    assert!(search.status == Some(0) && outputs.len() > 5, "{search:?}");
    assert!(in_fibers > search.runs.len() / 2, "{in_fibers} in fibers: {search:?}");
}

#[test]
fn each_fiber_has_what_a_thread_has_of_its_own() {
    let builds: [&[&str]; 2] = [&[IRS_VMM, "c++"], &["c++"]];
    for command in &builds[..soak(1, 2)] {
        let program = build("tests/programs/explore/fibers.cpp", command);
        assert_served(compare(vm(), soak("30", "1000"), &program, &["own"]));
    }
}

#[test]
fn fibers_panic_as_threads_do() {
    let folder = scratch();
    let source = repository("tests/programs/explore/panics/.");
    Run::of("cp", [Path::new("-R"), &source, folder.path()]).finish().expect(0);
    let cargo = Run::new(["cargo", "build"]);
    cargo
        .directory(&folder)
        .host_env("CARGO_TARGET_DIR", folder.path().join("target"))
        .limit(600)
        .finish()
        .expect(0);
    let program = "target/x86_64-unknown-linux-gnu/debug/panics";
    assert_served(compare(vm(), soak("30", "500"), &folder.path().join(program), &[]));
}

#[test]
fn what_memory_does_not_hold_is_left_to_forks() {
    let program = build("tests/programs/explore/fibers.cpp", &[IRS_VMM, "c++"]);
    let passing = ["file", "input", "signal", "robust", "exit"].map(|mode| (mode, 0));
    for (mode, status) in passing.into_iter().chain(["status", "unmapped", "read-only"].map(|mode| (mode, 1)))
    {
        let backend = if soak(mode == "file", true) { vm() } else { "host" };
        let (search, in_fibers) = compare(backend, soak("30", "200"), &program, &[mode]);
        assert!(search.status == Some(status) && in_fibers > 0, "{mode}, {in_fibers} in fibers: {search:?}");
    }
    assert_eq!(compare("host", "10", &program, &["shared"]).1, 0);
}

#[test]
fn fibers_and_forks_agree_on_the_examples_and_the_planted_bugs() {
    let sources = |folder| {
        let files = fs::read_dir(repository(folder)).unwrap().map(|entry| entry.unwrap().path());
        BTreeSet::from_iter(files.filter(|path| path.extension().is_some_and(|it| it == "c")))
    };
    let (runs, mut in_fibers) = (soak("20", "300"), Vec::new());
    for source in sources("examples/bugs") {
        let (program, is_chosen) = (instrumented(&source), soak(source.ends_with("lock_inversion.c"), true));
        if is_chosen {
            assert_eq!(compare(vm(), runs, &program, &[]).0.status, Some(1));
        }
        in_fibers.push(compare(soak("host", vm()), runs, &program, &["fixed"]).1);
    }
    for source in sources("examples") {
        let is_marked = fs::read_to_string(&source).unwrap().contains("example.h");
        let program =
            if is_marked { build(&source, &[IRS_VMM, "cc", "--manual"]) } else { instrumented(&source) };
        // The other has 400,000 steps.
        if soak(is_marked, true) {
            in_fibers.push(compare(soak("host", vm()), if is_marked { runs } else { "8" }, &program, &[]).1);
        }
    }
    assert!(in_fibers.iter().filter(|&&runs| runs > 0).count() >= 18, "{in_fibers:?}");
}
