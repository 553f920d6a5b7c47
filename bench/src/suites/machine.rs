//! What the virtual machine itself costs: time to start, speed of guest code, and the monitor's memory.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use irs_vmm::kernel;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result, wrong_result};
use crate::figure::{Case, Figure, Sample};
use crate::lab::Lab;
use crate::run::Run;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "machine",
    about: "Cold boot against warm run, guest speed, the monitor's memory",
    tables: &[
        Table::new("start", "A trivial program, s", Layout::Ratios),
        Table::new("compute", "A compute loop, s", Layout::List(&[])),
        Table::new("memory", "Monitor beyond guest RAM, MiB", Layout::List(&[])),
    ],
    run,
};

const GUEST_MIB: u64 = 512;

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let idle = lab.build("idle", "cc", include_str!("../../workloads/idle.c"))?;
    let on_qemu = lab.run(Backend::Qemu, &idle).option("--kernel").option(kernel::stock::get()?);
    let mut figures =
        vec![start(lab, "start-stock kernel", "the stock kernel", Backend::Qemu, on_qemu)?, compute(lab)?];
    match Backend::kvm() {
        Some(kvm) => figures.extend([
            start(lab, "start-default kernel", "the default kernel", kvm, lab.run(kvm, &idle))?,
            memory(lab, kvm, &idle)?,
        ]),
        None => eprintln!("skipped the figures for KVM: this machine has no usable /dev/kvm"),
    }
    Ok(figures)
}

/// Measures `run` both from a snapshot and from a fresh boot.
fn warm_and_cold(backend: Backend, run: Run, measure: fn(&Run) -> Result<Sample>) -> [Case<'static>; 2] {
    [("warm run", run.clone()), ("cold boot", run.option("--no-snapshot"))]
        .map(|(label, run)| Case::new(label, backend, move || measure(&run)))
}

fn start(lab: &Lab, name: &str, kernel: &str, backend: Backend, run: Run) -> Result<Figure> {
    let cases = warm_and_cold(backend, run, |run| Ok(run.expect("ready")?.wall_time()));
    lab.measure(name, &format!("A trivial program from start to end, on {kernel}"), "s", &cases)
}

fn compute(lab: &Lab) -> Result<Figure> {
    let program = lab.build("compute", "cc", include_str!("../../workloads/compute.c"))?;
    let rounds: u64 = if lab.quick { 100_000_000 } else { 400_000_000 };
    let run = |backend| lab.run(backend, &program).option("--real-time").argument(rounds);
    let result = &run(Backend::Native).result()?;

    let backends = [Some(Backend::Native), Backend::kvm(), Some(Backend::Qemu)].into_iter().flatten();
    let case = |backend| Case::new("loop", backend, move || run(backend).expect(result)?.own_time());
    lab.measure("compute", "A compute loop, by its own clock", "s", &backends.map(case).collect::<Vec<_>>())
}

fn memory(lab: &Lab, kvm: Backend, idle: &Path) -> Result<Figure> {
    let run = lab.run(kvm, idle).option("--vcpus=2").option(format!("--memory={GUEST_MIB}M"));
    let title = "The monitor's resident memory beyond guest RAM, with 2 vCPUs";
    let cases = warm_and_cold(kvm, run, monitor_memory);
    lab.measure("memory", title, "MiB", &cases[..if lab.quick { 1 } else { 2 }])
}

/// Looks at the monitor while the program waits for its input.
fn monitor_memory(run: &Run) -> Result<Sample> {
    let mut command = run.command();
    let mut monitor =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().context("start irs-vmm")?;
    let greeting = monitor.stdout.as_mut().and_then(|output| BufReader::new(output).lines().next()?.ok());
    let mappings = fs::read_to_string(format!("/proc/{}/smaps", monitor.id()));
    // Waiting closes the program's input, which ends it.
    let status = monitor.wait().context("wait for irs-vmm")?;
    if greeting.as_deref() != Some("ready") || !status.success() {
        return Err(wrong_result("\"ready\" and success", format!("{greeting:?} and {status}")));
    }
    let kib = resident_kib_beyond_guest(&mappings.context("read the monitor's mappings")?)?;
    Ok(Sample { value: kib as f64 / 1024.0, counts: Vec::new() })
}

/// Guest RAM is what comes from a snapshot or has asked for huge pages, and must add up to its size. All
/// else counts, the shared region and the pages of the binary and its libraries too.
fn resident_kib_beyond_guest(smaps: &str) -> Result<u64> {
    let (mut guest_size, mut own) = (0, 0);
    let (mut size, mut resident, mut from_snapshot) = (0, 0, false);
    for line in smaps.lines() {
        let (field, value) = line.split_once(' ').unwrap_or_default();
        let kib = value.trim().trim_end_matches(" kB").parse::<u64>().unwrap_or(0);
        match field {
            "Size:" => size = kib,
            "Rss:" => resident = kib,
            // The last line of each mapping.
            "VmFlags:" if from_snapshot || value.split(' ').any(|flag| flag == "hg") => guest_size += size,
            "VmFlags:" => own += resident,
            _ if !field.ends_with(':') => from_snapshot = value.contains("/irs-vmm/snapshots/"),
            _ => {}
        }
    }
    if guest_size != GUEST_MIB * 1024 {
        return Err(wrong_result(format!("{GUEST_MIB} MiB of guest RAM"), format!("{guest_size} KiB")));
    }
    Ok(own)
}
