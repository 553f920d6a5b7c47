//! The machine on our own VMM, with its vCPUs in lockstep.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use irs_vmm::kernel::small;
use irs_vmm::machine::kvm;

use super::{FOLDER, has, irs_vmm, stock_kernel};
use crate::support::gdb::debug;
use crate::support::{Finished, IRS_VMM, Run, compile, line_of, repository, rig, scratch, skip, soak};

const AGREED: &str = "a second run, on a disturbed host, agreed";
const FIBONACCI: &str = "i = 20365011074, j = 32951280099\n";

fn small_kernel() -> Option<PathBuf> {
    let kernel = small::path().ok().filter(|path| path.exists());
    kernel.or_else(|| {
        skip("`irs-vmm kernel build` has not been run");
        None
    })
}

fn has_kvm() -> bool {
    let has = kvm::require().is_ok();
    if !has {
        skip("this machine has no KVM");
    }
    has
}

fn has_lockstep() -> bool {
    has_kvm() && small_kernel().is_some()
}

/// The short tests all have one guest, since a boot is dear on software KVM.
fn on(vcpus: u32, words: &str) -> Run {
    irs_vmm(&format!("--accel kvm --policy machine --memory 128M --vcpus {vcpus} {words}"))
}

fn run(options: &str, program: &Path) -> Run {
    on(4, &format!("{options} -- {}", program.display()))
}

fn bare() -> PathBuf {
    compile("lockstep/bare.c", &["cc", "-static", "-nostdlib", "-fno-stack-protector"])
}

fn marked(name: &str) -> PathBuf {
    compile(repository(&format!("examples/{name}.c")).to_str().unwrap(), &[IRS_VMM, "cc", "--manual"])
}

fn go_program(name: &str) -> PathBuf {
    let program = FOLDER.join(name);
    let mut go = Run::of("go", ["build", "-o"]).flag(program.to_str().unwrap());
    go = go.flag(repository(&format!("tests/programs/lockstep/{name}.go")).to_str().unwrap());
    go.host_env("GOCACHE", FOLDER.with_file_name("go-cache")).finish().expect(0);
    program
}

/// Checks that it repeats on several vCPUs, and that another seed gives another output.
#[track_caller]
fn repeats_and_varies(vcpus: u32, words: &str) -> Finished {
    let first = on(vcpus, &format!("--verify {words}")).finish();
    assert_eq!(first.expect(0).says(AGREED).report("repeats"), true);
    assert!(!first.stderr().contains(" on 1 of "), "{first}");
    let output = |seed| on(vcpus, &format!("--seed {seed} {words}")).finish().expect(0).stdout();
    assert!((1..10).any(|seed| output(seed) != first.stdout()), "{first}");
    first
}

#[test]
fn processes_repeat_down_to_the_last_page_of_memory() {
    if has_lockstep() {
        let done = repeats_and_varies(4, &format!("-- {}", bare().display()));
        done.says("as did its memory").says("on 4 of 4 vCPUs");
        let is_software = kvm::probe() == kvm::Host::Software;
        assert_eq!(done.stderr().contains("rdtsc, rdrand or cpuid"), is_software, "{done}");
    }
}

#[test]
fn threads_that_spin_are_set_aside_at_the_same_place_in_each_run() {
    if has_lockstep() {
        let done =
            repeats_and_varies(4, &format!("-- {}", compile("lockstep/spinning.c", &["cc"]).display()));
        assert!(done.stdout().ends_with(" 6\n"), "{done}");
    }
}

#[test]
fn a_loop_that_never_comes_round_is_a_doubt_unless_it_has_hooks() {
    if has_lockstep() {
        let plain = on(4, "-- ./busy_until_stopped").finish();
        plain.expect(0).says("may not repeat").says("--accel qemu").says("irs-vmm cc");
        assert_eq!(plain.report("doubts")[0]["kind"], "busy-loop");
        let hooked =
            run(soak("", "--verify"), &compile("machine/busy_until_stopped.c", &[IRS_VMM, "cc"])).finish();
        assert_eq!(hooked.expect(0).report("repeats"), true);
    }
}

#[test]
fn go_repeats_although_its_runtime_reads_the_cycle_counter() {
    if has_lockstep() && has(&["go"]) {
        repeats_and_varies(4, "-- ./gochan");
    }
}

#[test]
fn a_trace_is_enforced_at_marked_events() {
    if !has_lockstep() {
        return;
    }
    let (program, trace) = (marked("fibonacci"), repository("examples/traces/fibonacci-take-turns.vc"));
    let done = run(&format!("--trace {}", trace.display()), &program).finish();
    assert_eq!(done.expect(0).says("repeats with this trace and seed").stdout(), FIBONACCI);
    if soak(false, true) {
        assert_ne!(run("", &program).finish().expect(0).stdout(), FIBONACCI);
        let folder = scratch();
        let path = folder.path().join("too-far.vc");
        fs::write(&path, "{(1,[0:1000])}").unwrap();
        let done = run(&format!("--trace {}", path.display()), &program).finish();
        done.expect(122).says("for thread 2 to complete 1000 events, and that has completed 75");
    }
}

#[test]
fn gdb_goes_back_from_a_crash_to_a_breakpoint_and_stays_on_the_recorded_run() {
    if has_lockstep() && has(&["gdb"]) {
        let more = soak("", "reverse-continue\nprint deposits\ncontinue\nprint deposits");
        let commands =
            format!("break deposit\nreverse-continue\nprint deposits\n{more}\ndelete\ncontinue\ncontinue");
        let transcript = debug(run("", &compile("lockstep/crash.c", &["cc"])), &commands);
        let crash = line_of("lockstep/crash.c", "crash");
        let more = soak(&[][..], &["$2 = 4", "$3 = 5"]);
        transcript
            .shows(&[&[&crash, "Breakpoint 1, deposit", "$1 = 5"], more, &["SIGSEGV"]].concat())
            .expect(139);
        assert!(!transcript.text.contains("no longer the recorded run"), "{}", transcript.text);
    }
}

#[test]
fn a_breakpoint_in_a_spin_does_not_keep_gdb_from_going_back() {
    if soak(false, true) && has_lockstep() && has(&["gdb"]) {
        let spin = line_of("lockstep/spinning.c", "spin");
        let commands = "break printf\ncontinue\nbreak look\nreverse-continue\nbacktrace\ndelete\ncontinue";
        let transcript = debug(run("", &compile("lockstep/spinning.c", &["cc"])), commands);
        transcript.shows(&["Breakpoint 1, ", "Breakpoint 2, look", &spin, "exited normally"]).expect(0);
    }
}

#[test]
fn what_cannot_work_in_lockstep_is_refused() {
    if has_kvm() {
        on(2, &format!("{} -- true", stock_kernel())).finish().expect(125).says("irs-vmm kernel build");
        let trace = format!("--trace {}", repository("examples/traces/account-in-turn.vc").display());
        on(2, &format!("{trace} -- true")).finish().expect(125).says("built with --manual");
        on(2, &format!("{trace} --record t.vc -- true")).finish().expect(125).says("--record cannot be used");
    }
}

#[test]
fn more_kinds_of_program_repeat_on_2_4_and_8_vcpus() {
    if !soak(false, true) || !has_lockstep() || !has(&["go"]) {
        return;
    }
    for vcpus in [2, 4, 8] {
        repeats_and_varies(vcpus, "-- ./static_order");
        repeats_and_varies(vcpus, "--copy /usr/bin/tr -- ./jobs.sh");
    }
    repeats_and_varies(2, "--share /usr -- ./jobs.sh");
    repeats_and_varies(4, "-- ./tcp_procs");
    let collected = repeats_and_varies(4, &format!("-- {}", go_program("garbage").display()));
    assert!(collected.stdout().ends_with("collected: true\n"), "{collected}");
}

#[test]
fn a_search_finds_bugs_and_its_recordings_replay_after_a_fresh_boot() {
    if !soak(false, true) || !has_lockstep() {
        return;
    }
    let folder = scratch();
    let (path, hooked) = (folder.path().join("bug.vc"), compile("machine/tight_loop.c", &[IRS_VMM, "cc"]));
    let (path, race) = (path.display(), line_of("machine/tight_loop.c", "race"));
    for (command, place, status) in [("./shared_mutex bug", "", 1), (hooked.to_str().unwrap(), &race, 134)] {
        let options = "--accel kvm --policy machine --memory 128M --vcpus 4 -j2 --runs 100";
        let found = irs_vmm(&format!("explore {options} --record {path} -- {command}")).finish();
        found.expect(1).says("and its replay agreed").says(place);
        let replay = irs_vmm(&format!("--memory 128M --no-snapshot --trace {path} -- {command}")).finish();
        assert_eq!(replay.expect(status).says("replays the recorded run").report("accel"), "kvm");
    }
}

#[test]
fn input_sleeps_and_deadlocks_are_as_on_qemu() {
    if soak(false, true) && has_lockstep() {
        let script = "read -r line; sleep 600; echo $line; mkfifo /tmp/p; cat /tmp/p";
        let done = on(2, "--share /usr -- sh -c").arg(script).stdin("late\n").finish();
        assert_eq!(done.expect(123).says("(cat) waits in open").stdout(), "late\n");
    }
}

/// There `rdtsc` and `cpuid` are ours, so even a program with a C library leaves the same memory.
#[test]
fn a_kvm_like_hardware_repeats_with_no_condition() {
    let Some(kernel) = soak(false, true).then(small_kernel).flatten() else { return };
    let script = r#"export XDG_CACHE_HOME=$PWD
        kernel=$1
        vm() { "$IRS_VMM" --accel kvm --policy machine --kernel "$kernel" --vcpus 4 --memory 128M "$@"; }
        vm --verify -- "$2"; vm --seed 1 -- "$2"; vm --seed 2 -- "$2"
        vm --verify -- "$3" >/dev/null
        vm --trace "$5" -- "$4" >&2"#;
    let (spinning, trace) =
        (compile("lockstep/spinning.c", &["cc"]), repository("examples/traces/fibonacci-take-turns.vc"));
    let (files, directory) =
        ([&*kernel, &FOLDER.join("static_order"), &spinning, &marked("fibonacci"), &trace], scratch());
    let done = rig::run(script, &files, directory.path()).limit(900).finish();
    assert_eq!(done.expect(0).says(FIBONACCI).stderr().matches("as did its memory").count(), 2, "{done}");
    assert!(done.stdout().lines().collect::<BTreeSet<_>>().len() > 1, "{done}");
}
