//! `explore` on the machine.

use super::{has, irs_vmm};
use crate::support::{line_of, scratch, soak};

/// What each needs, its options, its buggy command, its correct twin and the status of its failure.
type Bug = (&'static str, &'static str, &'static str, &'static str, i32);

const BUGS: [Bug; 2] = [
    ("cc", "", "./tight_loop", "./tight_loop locked", 134),
    ("cc", "--policy machine", "./two_locks", "./two_locks ordered", 123),
];
const MORE_BUGS: [Bug; 11] = [
    ("sh", "--share /usr", "./jobs.sh bug", "./jobs.sh", 1),
    ("go", "", "./lost_update_go", "./lost_update_go locked", 1),
    ("cc", "--policy machine", "./file_threads bug", "./tcp_procs", 1),
    ("cc", "", "./static_order bug", "./static_order", 1),
    ("go", "", "./gochan bug", "./gochan", 1),
    ("cc", "--policy machine", "./shared_mutex bug", "./shared_mutex", 1),
    ("cc", "--policy machine", "./tcp_procs bug", "./tcp_procs", 1),
    ("make", "--policy machine --share /usr", "make -s -j4 -f par.mk bug", "make -s -j4 -f par.mk", 2),
    (
        "python3",
        "--policy machine --share /usr",
        "/usr/bin/python3 py_threads.py bug",
        "/usr/bin/python3 timeouts.py",
        1,
    ),
    (
        "python3",
        "--policy machine --share /usr",
        "/usr/bin/python3 py_procs.py bug",
        "/usr/bin/python3 py_procs.py",
        1,
    ),
    ("javac", "--policy machine --share /usr --share /etc --share .", "java Order bug", "java Order", 1),
];

#[test]
fn each_planted_bug_is_found_and_shrunk_and_replays_and_its_twin_passes() {
    let folder = scratch();
    let bugs = [&BUGS[..], soak(&[][..], &MORE_BUGS)].concat();
    for (_, options, buggy, twin, status) in bugs.into_iter().filter(|bug| has(&[bug.0])) {
        let path = folder.path().join("bug.vc").display().to_string();
        let explore = |runs: u32, command: &str| {
            irs_vmm(&format!(
                "explore -j2 --runs {runs} --run-timeout 120 --record {path} {options} -- {command}"
            ))
            .limit(soak(600, 1800))
            .finish()
        };
        let found = explore(300, buggy);
        let failure = &found.expect(1).says("and its replay agreed").report("failures")[0];
        assert!(failure["orderings"].as_array().unwrap().len() <= 5, "{found}");
        match buggy {
            "./tight_loop" => {
                _ = found.says(&format!("at {}, in add", line_of("machine/tight_loop.c", "race")))
            }
            "./two_locks" => {
                _ = found.says(&format!("waits in futex at {}", line_of("machine/two_locks.c", "wait")))
            }
            _ => {}
        }
        let is_slow = options.contains("--share");
        for _ in 0..soak(1, if is_slow { 2 } else { 20 }) {
            irs_vmm(&format!("--trace {path} {options} -- {buggy}"))
                .finish()
                .expect(status)
                .says("replays the recorded run");
        }
        let passed = explore(soak(6, if is_slow { 6 } else { 30 }), twin);
        assert_eq!(passed.expect(0).says("search incomplete").report("outcome"), "incomplete");
    }
}

#[test]
fn shrinking_that_has_no_time_says_so_and_keeps_a_failing_run() {
    if has(&[]) {
        let folder = scratch();
        let path = folder.path().join("bug.vc");
        irs_vmm(&format!("explore --shrink-timeout 0 --record {} -- ./tight_loop", path.display()))
            .finish()
            .expect(1)
            .says("shrinking ended at --shrink-timeout")
            .says("and its replay agreed");
    }
}

#[test]
fn a_search_does_not_depend_on_its_jobs_and_shards_differ() {
    if has(&[]) {
        let folder = scratch();
        let seed_line = |options: &str| {
            let path = folder.path().join("bug.vc");
            irs_vmm(&format!(
                "explore --policy machine {options} --record {} -- ./tcp_procs bug",
                path.display()
            ))
            .finish()
            .expect(1);
            std::fs::read_to_string(path)
                .unwrap()
                .lines()
                .find(|line| line.starts_with("seed"))
                .unwrap()
                .to_owned()
        };
        let first = seed_line("--shard 1/2");
        assert_eq!(seed_line("--shard 1/2 -j3"), first);
        assert_ne!(seed_line("--shard 2/2 -j2"), first);
    }
}
