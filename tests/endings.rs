//! Every way in which a run ends gives the right status and leaves nothing behind.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open};

use crate::support::{Finished, Run, backends, compile, ends_within, scratch, vm_backends};

fn descendants(pid: u32) -> Vec<OwnedFd> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists: String =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    let children = lists.split_whitespace().map(|child| child.parse::<u32>().unwrap());
    let handle = |pid| pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty()).ok();
    children.flat_map(|child| descendants(child).into_iter().chain(handle(child))).collect()
}

/// Runs the unruly program, sends the signal once it has started, and checks for leftovers.
fn end(run: Run, how: &str, signal: Option<Signal>) -> Finished {
    let place = scratch();
    let run = run.directory(&place).host_env("TMPDIR", place.path());
    let mut run = run.open_stdin().program(compile("unruly.c", &["cc"])).arg(how).start();
    run.expect_output("started\n");
    let helpers = descendants(run.pid());
    run.stdin = None;
    signal.inspect(|signal| run.signal(*signal));
    let done = run.finish();

    // After `kill -9` it is for the kernel and the agent to clear up, which takes them a moment.
    let grace = Duration::from_secs(if signal == Some(Signal::KILL) { 10 } else { 0 });
    assert!(helpers.iter().all(|helper| ends_within(helper, grace)), "a process has outlived {done}");
    assert!(!helpers.is_empty() || done.report("accel") == "kvm" || signal == Some(Signal::KILL));
    assert_eq!(fs::read_dir(&place).unwrap().count(), 0, "a file has outlived {done}");
    done
}

#[test]
fn the_status_is_the_programs_even_if_it_leaves_children() {
    for backend in backends() {
        let done = end(Run::on(backend), "orphan", None);
        assert_eq!(done.expect(7).report("outcome"), "exited");
        assert_eq!(done.report("exit_code"), 7);
        assert_eq!(done.report("vcpus"), 2);

        let done = end(Run::on(backend), "crash", None);
        assert_eq!(done.expect(128 + libc::SIGABRT).says("SIGABRT").report("outcome"), "signal");
    }
}

#[test]
fn a_timeout_counts_the_program_alone() {
    for backend in backends() {
        let done = end(Run::on(backend).option("--timeout", "2"), "spin", None);
        assert_eq!(done.expect(124).report("outcome"), "timeout");
        assert!(done.report("run_ns").as_u64().unwrap() >= 2_000_000_000, "{done}");
    }
}

#[test]
fn signals_end_the_guest() {
    for backend in backends() {
        for signal in [Signal::INT, Signal::TERM] {
            let done = end(Run::on(backend), "spin", Some(signal));
            assert_eq!(done.expect(128 + signal.as_raw()).report("outcome"), "interrupted");
        }
        assert_eq!(end(Run::on(backend), "spin", Some(Signal::KILL)).status.signal(), Some(libc::SIGKILL));
    }
}

#[test]
fn a_panic_shows_the_console() {
    for backend in vm_backends() {
        let done = end(Run::on(backend), "panic", None);
        done.expect(125).says("panicked while the program ran").says("Kernel panic - not syncing");
        assert_eq!(done.report("outcome"), "panic");
    }
}

#[test]
fn a_guest_out_of_memory_loses_the_program_and_not_the_agent() {
    for backend in vm_backends() {
        end(Run::on(backend).option("--memory", "128M"), "eat-memory", None)
            .expect(128 + libc::SIGKILL)
            .says("raise --memory");
    }
}

#[test]
fn a_program_that_scribbles_on_the_channel_ends_the_run() {
    for backend in backends() {
        end(Run::on(backend), "scribble", None).expect(125).says("garbled");
    }
}
