//! What a program sees of the machine, and what the host's timing cannot change.

use std::fs;
use std::io::Write;

use super::{has, machine};
use crate::support::{Finished, Run, scratch};

fn shell(options: &str, script: &str) -> Run {
    machine(&format!("--share /usr {options} -- sh -c")).arg(script)
}

/// It has the count of all the guest's instructions.
fn summary(done: &Finished) -> String {
    done.expect(0).says("repeats with this seed").stderr()
}

#[test]
fn the_program_has_its_cpus_and_files_from_the_past_and_sleeps_for_free() {
    if has(&[]) {
        let script = r#"nproc; getconf _NPROCESSORS_ONLN; grep -c ^processor /proc/cpuinfo; taskset -c 1,2 nproc
            test "$(date -r jobs.sh +%s)" -lt "$(date +%s)" && echo past
            start=$(date +%s); sleep 20000; echo $(($(date +%s) - start)) "$LD_PRELOAD"."#;
        assert_eq!(
            shell("--vcpus 5 --copy jobs.sh", script).finish().expect(0).stdout(),
            "5\n5\n5\n2\npast\n20000 .\n"
        );
    }
}

#[test]
fn input_in_any_pieces_gives_one_run_and_a_dialogue_works() {
    if has(&[]) {
        let script = "while read -r line; do echo \"<$line>\"; done";
        let whole = shell("", script).stdin("one\ntwo\nthree").finish();
        let mut dialogue = shell("", script).open_stdin().start();
        for (said, answer) in [("on", ""), ("e\nt", "<one>\n"), ("wo\nthree", "<two>\n")] {
            dialogue.stdin.as_mut().unwrap().write_all(said.as_bytes()).unwrap();
            dialogue.expect_output(answer);
        }
        dialogue.stdin = None;
        assert!(dialogue.finish().stderr().ends_with(&summary(&whole)));
        assert_ne!(summary(&shell("", script).stdin("one\nthree").finish()), summary(&whole));
    }
}

#[test]
fn input_reaches_a_program_that_polls_and_is_not_awaited_for_one_that_does_not() {
    if has(&["bash"]) {
        let polled = machine("-- bash -c").arg("read -t 5 word; echo $word").stdin("early\n").finish();
        assert_eq!(polled.expect(0).stdout(), "early\n");
        shell("", "sleep 5").open_stdin().finish().expect(0);
    }
}

#[test]
fn a_reader_that_stalls_changes_nothing_and_one_that_leaves_is_a_doubt() {
    if has(&[]) {
        // More than the monitor holds for a reader, which here begins only when the guest has long been waiting.
        let run = |reader: &str| {
            let script = format!("\"$0\" --policy machine -- head -c 3000000 /dev/zero | {reader}");
            Run::of("sh", ["-c", &script, crate::support::IRS_VMM]).finish()
        };
        assert_eq!(summary(&run("{ sleep 2; wc -c; }")), summary(&run("wc -c")));
        run("true").says("may not repeat").says("the reader of the program's output went away");
    }
}

#[test]
fn a_deadlock_says_what_each_task_waits_in_and_out_still_gets_its_files() {
    if has(&[]) {
        let folder = scratch();
        let done = shell(
            &format!("--out {}", folder.path().display()),
            "echo kept >file; mkfifo /tmp/p; cat /tmp/p; :",
        );
        let done = done.finish();
        done.expect(123).says("error: deadlock").says("(sh) waits in wait").says("(cat) waits in open");
        assert_eq!(fs::read_to_string(folder.path().join("file")).unwrap(), "kept\n");
    }
}

#[test]
fn a_long_timeout_on_a_socket_is_no_deadlock() {
    if has(&[]) {
        assert_eq!(machine("-- ./patient").finish().expect(0).stdout(), "4 hours\n4 hours\n");
    }
}

#[test]
fn what_cannot_work_is_refused_with_the_way_out() {
    machine("--accel host -- true").finish().expect(125).says("needs a VM").says("--accel qemu");
    machine("--real-time -- true").finish().expect(125).says("--real-time cannot be used");
}
