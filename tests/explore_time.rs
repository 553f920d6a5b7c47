//! A search varies the clock's phase and short timeouts, and its traces repeat what it chose.

use std::fs;

use crate::explore::{explore, instrumented, vm};
use crate::support::{Run, scratch, soak};

const SOURCE: &str = "tests/programs/explore/timing.c";

#[test]
fn the_phase_of_the_clock_is_varied_and_kept_in_the_trace() {
    let (folder, program) = (scratch(), instrumented(SOURCE));
    let trace = folder.path().join("bug.vc");
    let found = explore(vm()).option("--record", &trace).program(&program).arg("second").finish();
    found.expect(1).says("failed in 100 of 100").says("before a whole second");
    let replay =
        || Run::on(soak("host", vm())).option("--trace", &trace).program(&program).arg("second").finish();
    replay().expect(134);
    let search_near = || {
        let near = explore("host").directory(&folder).option("--runs", "1").option("--trace", &trace);
        near.program(&program).arg("second").finish()
    };
    search_near().expect(1).says("before a whole second");

    let text = fs::read_to_string(&trace).unwrap();
    let with_phase = |phase: &str| {
        let lines = text.lines().map(|line| if line.starts_with("# phase:") { phase } else { line });
        fs::write(&trace, lines.collect::<Vec<_>>().join("\n")).unwrap();
        replay()
    };
    assert!(!with_phase("# phase: 0").stderr().contains("Assertion"));
    search_near().expect(0);
    with_phase("# phase: 1000000000").expect(125).says("too large");
}

#[test]
fn a_timeout_strikes_early_only_if_the_stall_is_allowed() {
    let (folder, program) = (scratch(), instrumented(SOURCE));
    let search =
        |timeout| explore(soak("host", vm())).directory(folder.path()).program(&program).arg(timeout);
    let found = search("5").finish();
    found.expect(1).says("a timeout strikes in thread 1 (timing.c:31").says("stalled for 5.0ms");
    assert!(found.report("doubts").as_array().unwrap().is_empty(), "{found}");
    search("900").finish().expect(0).says("pass").says("the clock's phase was only sampled");
    search("900").option("--max-stall", "1000").finish().expect(1).says("stalled for 900.0ms");
    search("5").option("--max-stall", "0").finish().expect(0);
}
