//! What going back costs under gdb, beside a forward run.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use irs_vmm::tool;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result, wrong_result};
use crate::figure::{Case, Figure, Sample};
use crate::lab::Lab;
use crate::run::Run;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "debugging",
    about: "reverse-continue at the end of a million events",
    tables: &[Table::new("", "Seconds", Layout::Ratios)],
    run,
};

const EVENTS: u64 = 1_000_000;
const CLOCK: &str = "shell date +clock=%s.%N";

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let program = &lab.build("counting", "irs-vmm cc -g", include_str!("../../workloads/counting.c"))?;
    let rounds = EVENTS / 4;
    // The label, what leads up to the command that is timed, that command, and the counter after it.
    let moves: [(_, &[_], _, _); 3] = [
        ("continue to the end", &[], "continue", rounds),
        ("back to a breakpoint halfway", &["continue", "break middle"], "reverse-continue", rounds / 2),
        ("back to the last of many writes", &["continue", "watch counter"], "reverse-continue", rounds - 1),
    ];
    let in_vms = [Backend::Qemu].into_iter().chain(Backend::kvm()).filter(|_| !lab.quick);
    let backends = [Backend::Host].into_iter().chain(in_vms);
    let figure = |backend: Backend| {
        let cases = moves.map(|(label, before, timed, counter)| {
            let run = lab.run(backend, program).option("--gdb").option("0").argument(EVENTS);
            Case::new(label, backend, move || {
                time(&run, program, &[before, &[CLOCK, timed, CLOCK]].concat(), counter)
            })
        });
        lab.measure(
            &format!("on {}", backend.label()),
            "One command of gdb's, in a run of a million events",
            "s",
            &cases,
        )
    };
    backends.map(figure).collect()
}

fn time(run: &Run, program: &Path, commands: &[&str], counter: u64) -> Result<Sample> {
    let mut command = run.command();
    let mut vmm = command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .context("start irs-vmm")?;
    let mut said =
        vmm.stderr.iter_mut().flat_map(|pipe| BufReader::new(pipe).lines().map_while(|line| line.ok()));
    let invitation = said.find(|line| line.contains("target remote"));
    drop(said);
    let connect = invitation.as_deref().and_then(|line| line.rsplit('\'').nth(1)).unwrap_or_default();

    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch", "-iex", "set debug-file-directory /nonexistent"]).arg(program);
    let script = [&["set sysroot /", connect, "break end"], commands, &["print counter", "kill"]].concat();
    let transcript = tool::output(gdb.args(script.into_iter().flat_map(|line| ["-ex", line])));
    // It has ended with gdb, unless that never connected.
    vmm.kill().and_then(|()| vmm.wait()).context("end irs-vmm")?;

    let transcript = transcript?;
    let clocks: Vec<f64> =
        transcript.lines().filter_map(|line| line.strip_prefix("clock=")?.parse().ok()).collect();
    match clocks[..] {
        [start, end] if transcript.contains(&format!("$1 = {counter}\n")) => Ok((end - start).into()),
        _ => Err(wrong_result(format!("a counter of {counter}"), transcript)),
    }
}
