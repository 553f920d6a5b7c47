//! Runs that go wrong are explained, and their recordings are whole.

use std::fs;

use rustix::process::Signal;

use crate::support::scheduled::{instrumented, line_of, unmodified};
use crate::support::{Run, backends, scratch, soak, vm_backends};

const SOURCE: &str = "failing.c";

#[test]
fn a_deadlock_names_its_cycle_and_replays() {
    let folder = scratch();
    let trace = folder.path().join("run.vc");
    let at = |mark| line_of(SOURCE, mark);
    for backend in backends() {
        for (program, option) in [unmodified(SOURCE), instrumented(SOURCE)]
            .iter()
            .flat_map(|it| [(it, "--record"), (it, "--trace")])
        {
            let done = Run::on(backend).option(option, &trace).program(program).arg("inversion").finish();
            done.expect(123)
                .says(&format!(
                    "thread 2 waits ({}) for the mutex `right`, held by thread 3 since {}",
                    at("wants-right"),
                    at("takes-right")
                ))
                .says(&format!(
                    "thread 3 waits ({}) for the mutex `left`, held by thread 2 since {}",
                    at("wants-left"),
                    at("takes-left")
                ));
            assert!(
                ["2 -> thread 3 -> thread 2", "3 -> thread 2 -> thread 3"]
                    .iter()
                    .any(|cycle| done.stderr().contains(cycle)),
                "{done}"
            );
            assert_eq!(done.report("outcome"), "deadlock");
        }
        let done = Run::on(backend).program(unmodified(SOURCE)).arg("lost_wake_up").finish();
        done.expect(123)
            .says(&format!("thread 2 waits ({}) for the condition variable `never`", at("awaits-never")));
    }
}

#[test]
fn a_crash_replays_with_all_its_output() {
    let folder = scratch();
    let trace = folder.path().join("run.vc");
    for (backend, policy) in
        backends().into_iter().flat_map(|backend| [(backend, "free"), (backend, "lockstep")])
    {
        let run = |backend, option| {
            Run::on(backend).option(option, &trace).program(instrumented(SOURCE)).arg("crash")
        };
        let output = run(backend, "--record").option("--policy", policy).finish().expect(139).stdout();
        assert!(output.lines().count() >= 30, "{output}");
        assert_eq!(run("host", "--trace").finish().expect(139).stdout(), output);
    }
}

#[test]
fn an_interrupted_recording_replays_and_then_goes_on() {
    let folder = scratch();
    let trace = folder.path().join("run.vc");
    for backend in vm_backends() {
        let run = |backend, option| {
            Run::on(backend).option(option, &trace).program(instrumented(SOURCE)).arg("endless")
        };
        let first_lines = |run: Run, count: usize| {
            let mut running = run.start();
            let lines = std::io::BufRead::lines(std::io::BufReader::new(running.stdout.as_mut().unwrap()));
            let lines: Vec<_> = lines.take(count).map(Result::unwrap).collect();
            running.signal(Signal::INT);
            running.finish().expect(130).says("interrupted\n  thread 1 ").says("\n  thread 2 ");
            lines
        };
        let recorded = first_lines(run(backend, "--record").option("--policy", "free"), 100);
        let text = fs::read_to_string(&trace).unwrap();
        let events: u64 = irs_trace::parse_vc(&text)
            .unwrap()
            .recording()
            .unwrap()
            .threads
            .iter()
            .map(|log| log.events)
            .sum();
        // A line takes several events, so these are more lines than were recorded.
        let replayed = first_lines(run("host", "--trace"), events as usize);
        assert_eq!((&replayed[..100], replayed.len()), (&recorded[..], events as usize));
    }
}

#[test]
fn a_replay_stops_at_its_first_departure() {
    let folder = scratch();
    let trace = folder.path().join("run.vc");
    for backend in backends() {
        let run =
            |option, input| Run::on(backend).option(option, &trace).stdin(input).program(unmodified(SOURCE));
        run("--record", "7").arg("input").finish().expect(0);
        // It begins, locks and unlocks three times, locks, and signals.
        let departure = format!("thread 2 departs at its event 9 ({})", line_of(SOURCE, "departs"));
        run("--trace", "3").arg("input").finish().expect(122).says(&departure).says("record it again");
        let other = run("--trace", "7").program(instrumented(SOURCE)).arg("inversion").finish();
        other.expect(122).says("different binary").says("different arguments: `input`");
    }
}

#[test]
fn a_timeout_says_what_the_threads_were_doing() {
    for backend in backends() {
        let run =
            Run::on(backend).option("--timeout", "2").flag("--real-time").program(unmodified("primitives.c"));
        run.arg("joins")
            .finish()
            .expect(124)
            .says("thread 12 sleeps (primitives.c:")
            .says("for thread 12 to end");
    }
}

#[test]
fn a_thread_that_spins_unseen_is_reported_and_left_behind() {
    for backend in soak(vec!["host"], backends()) {
        let done = Run::on(backend).program(instrumented(SOURCE)).arg("unseen_spin").finish();
        done.expect(0).says("thread 2 has long been running code that gives no events").says("--policy free");
    }
}
