//! A run that promises to repeat does so, and one that cannot says why.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::thread;

use crate::support::scheduled::{machine, machine_shape, native_results};
use crate::support::{
    Finished, IRS_VMM, Run, backends, compile, had_own_root, line_of, scratch, skip_without, soak,
};

/// The policies for programs that were not rebuilt, but for `dthreads`, which takes few such programs.
const POLICIES: [&str; 4] = ["qithread", "serial", "round-robin", "logical-time"];

fn plain(source: &str) -> PathBuf {
    compile(&format!("promises/{source}"), &["cc", "-D_FORTIFY_SOURCE=2"])
}

fn rebuilt(source: &str) -> PathBuf {
    compile(&format!("promises/{source}"), &[IRS_VMM, "cc"])
}

fn preprocesses(command: &[&str]) -> bool {
    let output = Command::new(command[0]).args(&command[1..]).args(["-E", "/dev/null"]).output();
    output.is_ok_and(|output| output.status.success())
}

fn kinds_of_doubt(done: &Finished) -> Vec<&str> {
    let doubts = done.report("doubts").as_array().unwrap();
    doubts.iter().map(|doubt| doubt["kind"].as_str().unwrap()).collect()
}

/// Whether the run made a promise. The report and the summary must agree, and neither may say both things.
#[track_caller]
fn promises(done: &Finished) -> bool {
    let (repeats, summary) = (*done.report("repeats") == true, done.stderr());
    assert_eq!(repeats, kinds_of_doubt(done).is_empty(), "{done}");
    assert_eq!(repeats, !summary.contains("may not repeat"), "{done}");
    assert_eq!(
        repeats,
        summary.contains(": repeats") || summary.contains(": replays the recorded"),
        "{done}"
    );
    repeats
}

/// In the soak, a thread spins on each core until this is dropped. Otherwise the other tests are the load.
fn keep_host_busy() -> Arc<()> {
    let load = Arc::new(());
    for _ in 0..soak(0, thread::available_parallelism().unwrap().get()) {
        let load = Arc::downgrade(&load);
        thread::spawn(move || while load.strong_count() > 0 {});
    }
    load
}

/// Records a run and, if that promises to repeat, holds more runs and replays to it. Gives whether it did promise.
#[track_caller]
fn keeps_any_promise(run: impl Fn() -> Run, policy: &str, program: &Path, arguments: &[&str]) -> bool {
    let folder = scratch();
    let trace = folder.path().join("run.vc");
    let finish = |run: Run| arguments.iter().fold(run.program(program), Run::arg).finish();
    let first = finish(run().option("--policy", policy).option("--record", &trace));
    if !promises(first.expect(0)) {
        return false;
    }
    let _load = keep_host_busy();
    let runs = (0..soak(1, 20)).map(|_| run().option("--policy", policy));
    for again in runs.chain((0..soak(1, 3)).map(|_| run().option("--trace", &trace))).map(finish) {
        assert!(promises(again.expect(0)), "{again}");
        assert_eq!(again.stdout(), first.stdout(), "{again}");
    }
    true
}

#[track_caller]
fn repeats_and_says_so(policy: &str, program: &Path, arguments: &[&str]) {
    for backend in backends() {
        let run = || Run::on(backend);
        if !keeps_any_promise(run, policy, program, arguments) {
            let done =
                arguments.iter().fold(run().option("--policy", policy).program(program), Run::arg).finish();
            assert!(!had_own_root(&done), "{done}");
        }
    }
}

#[test]
fn files_timers_signals_and_other_sources_of_chance_repeat() {
    let program = plain("controlled.c");
    for case in ["sources", "itimer", "timerfd"] {
        assert_eq!(native_results(&program, &[case], 50, 2).len(), 2, "{case} never varies");
    }
    repeats_and_says_so("lockstep", &rebuilt("controlled.c"), &[]);
    for policy in &POLICIES[..soak(1, POLICIES.len())] {
        repeats_and_says_so(policy, &program, &[]);
    }
}

#[test]
fn the_runtimes_own_timer_interrupts_no_call() {
    repeats_and_says_so("qithread", &plain("polls_beside_timer.c"), &[]);
}

#[test]
fn an_epoll_server_replays() {
    repeats_and_says_so("qithread", &compile("replicated/server.c", &["cc"]), &[]);
}

#[test]
fn recording_leaves_the_schedule_as_it_is() {
    let program = compile("policies/openmp.c", &[IRS_VMM, "cc", "-fopenmp"]);
    repeats_and_says_so("lockstep", &program, &[]);
}

#[test]
fn a_generated_program_keeps_whatever_it_promises() {
    let (mut kept, seeds) = (0, soak(6, 60));
    for seed in 0..seeds {
        let text = seed.to_string();
        let (policy, program, arguments): (_, _, &[&str]) = match seed % 3 {
            0 => ("lockstep", rebuilt("generated.c"), &[&text, "races"]),
            _ => (POLICIES[seed / 3 % POLICIES.len()], plain("generated.c"), &[&text]),
        };
        let has_promised = keeps_any_promise(|| machine(seed), policy, &program, arguments);
        let forks = seed % 5 == 4;
        let may_lack_namespaces = machine_shape(seed).0 == "host";
        assert!(has_promised || forks || may_lack_namespaces, "seed {seed} withdraws its promise");
        kept += usize::from(has_promised);
    }
    assert!(kept > 0 || backends() == ["host"]);
}

#[test]
fn a_signal_to_the_process_finds_the_same_thread_in_a_replay() {
    let (folder, program) = (scratch(), rebuilt("generated.c"));
    let trace = folder.path().join("run.vc");
    // This seed's threads end while main passes signals on to them.
    for option in ["--record"].into_iter().chain(["--trace"; 20]) {
        Run::on("host").option(option, &trace).program(&program).arg("56").arg("races").finish().expect(0);
    }
}

#[test]
fn isolated_threads_share_streams() {
    Run::on("host").option("--policy", "dthreads").program(plain("generated.c")).arg("55").finish().expect(0);
}

#[test]
fn what_is_not_controlled_is_named_with_its_line() {
    let program = plain("doubted.c");
    let (with_lines, without_lines) = (
        [
            ("forks", "process"),
            ("spawns", "process"),
            ("execs", "exec"),
            ("listed_call", "system-call"),
            ("unknown_call", "system-call"),
            ("machine_state", "machine-state"),
            ("real_clock", "real-time"),
            ("profiling", "signal"),
            ("spins_for_alarm", "timer"),
            ("input", "input"),
            ("shares_stream", "stream"),
        ],
        [("clones", "process"), ("sheds_runtime", "no-runtime"), ("notifies_by_thread", "thread")],
    );
    for (index, &(case, kind)) in with_lines.iter().chain(&without_lines).enumerate() {
        let run = Run::on(machine_shape(index).0).option("--copy", "/bin/sh").program(&program).arg(case);
        let done = match case {
            "real_clock" => run.flag("--real-time").finish(),
            "input" => {
                let mut running = run.open_stdin().start();
                running.stdin.as_ref().unwrap().write_all(b"a").unwrap();
                running.expect_output("1\n");
                running.finish()
            }
            _ => run.finish(),
        };
        assert!(!promises(done.expect(0).says("\nhelp: ")), "{done}");
        assert!(kinds_of_doubt(&done).contains(&kind), "{done}");
        if index < with_lines.len() {
            done.says(&line_of("promises/doubted.c", case));
        }
    }
}

#[test]
fn an_instruction_that_nothing_traps_is_found_in_the_file() {
    let done = machine(1).program(compile("promises/doubted.c", &["cc", "-DRDRAND"])).arg("nothing").finish();
    assert!(!promises(done.expect(0).says(&line_of("promises/doubted.c", "rdrand"))));
}

#[test]
fn a_child_of_clone_leaves_a_replay_alone() {
    let (folder, program) = (scratch(), rebuilt("doubted.c"));
    let trace = folder.path().join("run.vc");
    for (index, option) in ["--record", "--trace", "--trace"].into_iter().enumerate() {
        machine(index).option(option, &trace).program(&program).arg("clones").finish().expect(0);
    }
}

#[test]
fn correct_programs_with_timers_signals_and_processes_work() {
    let with_processes = compile("promises/unharmed.c", &["cc", "-DPROCESSES"]);
    for backend in backends() {
        for policy in ["qithread", "free"] {
            Run::on(backend).option("--policy", policy).program(plain("unharmed.c")).finish().expect(0);
        }
        Run::on(backend).program(rebuilt("unharmed.c")).finish().expect(0);
        Run::on(backend).option("--copy", "/bin/sh").program(&with_processes).finish().expect(0);
    }
}

#[test]
fn the_waits_of_each_cpp_library_repeat() {
    let program = compile("promises/waits.cpp", &[IRS_VMM, "c++", "-std=c++20"]);
    repeats_and_says_so("lockstep", &program, &[]);

    if !preprocesses(&["clang++", "-stdlib=libc++", "-xc++", "-include", "barrier"]) {
        return skip_without("libc++");
    }
    let command = ["env", "IRS_CXX=clang++", IRS_VMM, "c++", "-std=c++20", "-stdlib=libc++"];
    repeats_and_says_so("lockstep", &compile("promises/waits.cpp", &command), &[]);
}

#[test]
fn a_static_in_a_library_that_was_not_rebuilt_repeats() {
    let library = compile("promises/statics.cpp", &["c++", "-DLIBRARY", "-fPIC", "-shared"]);
    let program = compile("promises/statics.cpp", &["c++", "-Wl,--no-as-needed", library.to_str().unwrap()]);
    repeats_and_says_so("qithread", &program, &[]);
}

#[test]
fn a_program_keeps_its_own_allocator() {
    if !preprocesses(&["cc", "-xc", "-include", "jemalloc/jemalloc.h"]) {
        return skip_without("jemalloc");
    }
    let program = compile("promises/allocator.c", &["cc", "-ljemalloc"]);
    for backend in backends() {
        let done = Run::on(backend).program(&program).arg("threads").finish();
        assert!(kinds_of_doubt(done.expect(0)).contains(&"allocator"), "{done}");
    }
}

#[test]
fn a_replay_is_checked_against_the_recorded_output() {
    let folder = scratch();
    let trace = folder.path().join("run.vc");
    let run =
        |option, input: &str| machine(1).option(option, &trace).program("/bin/cat").stdin(input).finish();
    assert!(promises(run("--record", "one").expect(0)));
    assert!(promises(run("--trace", "one").expect(0).says("replays the recorded run")));
    let other = run("--trace", "two");
    assert!(!promises(other.expect(0).says("its output is not that of the recorded run")));
}

#[test]
fn a_search_turns_to_the_machine_at_its_first_doubt() {
    if !backends().contains(&"qemu") {
        return;
    }
    let explore = Run::new(["explore", "--accel", "qemu", "--runs", "2"]);
    let done = explore.program(plain("doubted.c")).arg("forks").finish();
    done.expect(0).says(&line_of("promises/doubted.c", "forks")).says("searched the machine");
}

#[test]
fn verify_tells_whether_a_second_run_agrees() {
    for backend in backends() {
        let run = || Run::on(backend).flag("--verify");
        let done = run().program("/bin/cat").stdin("once\n").finish();
        assert_eq!(done.expect(0).says("a second run, on a disturbed host, agreed").stdout(), "once\n");
        let done = run().flag("--quiet").flag("--real-time").program("/bin/date").arg("+%N").finish();
        assert!(*done.expect(122).says("gave another output").report("outcome") == "differs", "{done}");
    }
}

#[test]
fn a_search_finds_a_lost_update_in_a_file_and_verifies_nothing_with_a_doubt() {
    let folder = scratch();
    let explore = |backend| {
        Run::new(["explore", "--accel", backend, "--strategy", "dpor"]).with_report().directory(folder.path())
    };
    let planted = compile("promises/controlled.c", &["cc", "-DPLANTED"]);
    for backend in backends() {
        explore(backend).option("--record", "bug.vc").program(&planted).finish().expect(1);
        Run::on(backend).option("--trace", folder.path().join("bug.vc")).program(&planted).finish().expect(1);
        fs::remove_file(folder.path().join("bug.vc")).unwrap();

        let done = explore(backend).program(plain("doubted.c")).arg("forks").finish();
        assert!(
            *done.says(&line_of("promises/doubted.c", "forks")).report("outcome") == "incomplete",
            "{done}"
        );
    }
}
