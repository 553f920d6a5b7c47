//! The four programs of the IRS thesis, under its eight gates and ours.
//!
//! The plain run is the same source without marks, whose threads the runtime makes too. It alternates with the marked run in one
//! process, and a sample is the ratio of their medians, after a third of the time has warmed both up. The kernel places
//! threads by recent load, so each affects the other, and the plain times are printed too. Times include creating and
//! joining the threads. Each cell begins with a run that logs its first 4,096 events, which must obey the trace.
//!
//! The long forms have two million events, with a wait in each 100 rounds; the prototypes get a hundredth of them.
//! Counts of hypercalls and halts are for one pass. On `host`, two calls at once may count as one.
//!
//! Software KVM takes half a second to start 16 threads, so it gets 2 vCPUs, at most five rounds, and for the thesis's
//! gates only fibonacci and the densest traces. `--quick` leaves it out, with most cells beyond 2 vCPUs.

mod cells;
mod driver;

use irs_sched::gate::{GATES, Gate};

use self::cells::{Cell, PROGRAMS};
use self::driver::{Driver, Tally, Timing, Timings};
use super::Suite;
use crate::backend::Backend;
use crate::error::{Result, wrong_result};
use crate::figure::{Figure, Row, interleave, rounded};
use crate::lab::{Lab, host_cores};
use crate::run::COUNTS;
use crate::table::{Layout, Table};

pub const SHORT: Suite = Suite {
    name: "thesis",
    about: "The IRS thesis's programs and traces, under every gate",
    tables: &[Table::new("host", "Percent of the unmarked time", Layout::Grid)],
    run: short_forms,
};
pub const LONG: Suite = Suite {
    name: "thesis-long",
    about: "The same programs, with millions of events",
    tables: &[Table::new("host", "Each event, ns", Layout::Grid)],
    run: long_forms,
};

/// The default, and then the thesis's.
fn nine_gates() -> Vec<(&'static str, Gate)> {
    GATES.into_iter().filter(|(_, gate)| *gate != Gate::Trap).collect()
}

#[derive(Clone, Copy)]
struct Machine {
    backend: Backend,
    vcpus: usize,
}

impl Machine {
    /// Those that `--accel` and `is_in_form` allow. Without a VM the program has all the host's cores.
    fn chosen(lab: &Lab, is_in_form: impl Fn(&Self) -> bool) -> Vec<Self> {
        let sizes = |backend| match backend {
            Backend::Host => vec![host_cores()],
            Backend::SoftwareKvm => vec![2],
            _ => vec![2, 4, 8],
        };
        let backends = [Backend::Host, Backend::Qemu].into_iter().chain(Backend::kvm());
        let machines: Vec<_> = backends
            .filter(|&backend| lab.allows(backend))
            .flat_map(|backend| sizes(backend).into_iter().map(move |vcpus| Self { backend, vcpus }))
            .filter(is_in_form)
            .collect();
        if machines.is_empty() {
            println!(
                "\nSkipped the thesis's programs: this machine lacks that back end, or --quick leaves it out"
            );
        }
        machines
    }

    fn name(self) -> String {
        let label = self.backend.label();
        if self.backend == Backend::Host { label.into() } else { format!("{label}-{}", self.vcpus) }
    }

    fn title(self) -> String {
        let crowded = if self.vcpus > host_cores() { ", more than the host has cores" } else { "" };
        format!("{} with {} CPUs{crowded}", self.backend.label(), self.vcpus)
    }

    /// Software KVM needs a second for each pass through a program of 16 threads.
    fn is_slow(self) -> bool {
        self.backend == Backend::SoftwareKvm
    }

    /// Each run gives a median of its own, so where runs are dear fewer will do.
    fn repeats(self, lab: &Lab) -> u32 {
        match self.backend {
            Backend::Host => lab.repeats,
            Backend::SoftwareKvm => lab.repeats.min(5),
            _ if lab.quick => lab.repeats.div_ceil(2),
            _ => lab.repeats,
        }
    }

    /// How long a run spends on a cell.
    fn seconds(self, lab: &Lab) -> f64 {
        let quick = match self.backend {
            Backend::Host => 0.01,
            Backend::SoftwareKvm => 0.2,
            _ => 0.025,
        };
        if lab.quick { quick } else { 4.0 * quick }
    }
}

fn short_forms(lab: &Lab) -> Result<Vec<Figure>> {
    let driver = Driver::build(lab)?;
    let by_program = PROGRAMS.iter().map(|it| it.cells(lab.traces.as_deref())).collect::<Result<Vec<_>>>()?;
    if by_program.iter().all(Vec::is_empty) {
        return Err(wrong_result("a file such as fibonacci-98.vc in --traces", "none"));
    }
    let mut figures = Vec::new();
    for machine in Machine::chosen(lab, |it| !(lab.quick && it.is_slow())) {
        let only_densest =
            machine.is_slow() || (lab.quick && machine.vcpus > 2 && machine.backend != Backend::Host);
        let (mut brief, mut compared, mut rest) = (Vec::new(), Vec::new(), Vec::new());
        for (place, cell) in by_program.iter().flat_map(|cells| cells.iter().enumerate()) {
            if machine.is_slow() && cell.is_brief() {
                brief.push(cell);
            } else if !only_densest || place == 0 {
                compared.push(cell);
            } else if !lab.quick {
                rest.push(cell);
            }
        }
        let gates = nine_gates();
        for (cells, gates) in [(brief, &gates[..]), (compared, &gates[..]), (rest, &gates[..1])] {
            if !cells.is_empty() {
                figures.extend(compare(lab, &driver, machine, gates, &cells)?);
            }
        }
    }
    Ok(figures)
}

/// A figure for each cell, and one table of them all.
fn compare(
    lab: &Lab,
    driver: &Driver,
    machine: Machine,
    gates: &[(&str, Gate)],
    cells: &[&Cell],
) -> Result<Vec<Figure>> {
    println!("\nOverhead in percent against the plain run: {}", machine.title());
    let heads: String = gates.iter().map(|(name, _)| format!("{name:>9}")).collect();
    println!("  {:17}{:>9}{heads}", "", "plain µs");

    // A run without a VM starts so quickly that each cell can have its own, and so its own counts.
    let batch = if machine.backend == Backend::Host { 1 } else { cells.len() };
    let runs = interleave(gates.len(), machine.repeats(lab), |gate| {
        // Passes there differ twofold by where the threads start, and the usual time holds about ten.
        let needs_more = machine.is_slow() && gate == 0 && cells.iter().all(|cell| cell.is_brief());
        let seconds = machine.seconds(lab) * if needs_more { 5.0 } else { 1.0 };
        let run = |cells| driver.run(machine.backend, machine.vcpus, gates[gate].0, cells, seconds);
        cells.chunks(batch).map(run).collect::<Result<Vec<_>>>()
    })?;

    let mut figures = Vec::new();
    for (index, cell) in cells.iter().enumerate() {
        let row = |label: &str, rounds: &[Vec<Timings>], value: fn(&Timing) -> f64| {
            let runs = rounds.iter().map(|round| &round[index / batch]);
            let samples: Vec<_> = runs.map(|run| run.sample(value(&run.cells[index % batch]))).collect();
            Row::new(label, machine.backend, &samples)
        };
        let plain = rounded(row("plain", &runs[0], |it| it.plain * 1e6).median);
        let relative = |it: &Timing| 100.0 * it.marked / it.plain;
        let rows: Vec<_> = gates.iter().zip(&runs).map(|(gate, runs)| row(gate.0, runs, relative)).collect();

        let overheads: String = rows.iter().map(|row| format!("{:>9.0}", row.median - 100.0)).collect();
        println!("  {:17}{plain:>9}{overheads}{}", cell.name, verdict(&rows));
        figures.push(Figure {
            name: format!("{}-{}", machine.name(), cell.name),
            title: format!("{}, {}; plain: {plain} µs", cell.name, machine.title()),
            unit: "% of plain",
            rows,
        });
    }
    for (index, name) in COUNTS.into_iter().enumerate() {
        let count = |rounds: &Vec<Vec<Timings>>| Tally::of(rounds.iter().flatten()).each_pass()[index];
        let counts: String = runs.iter().map(|rounds| format!("{:>9}", count(rounds))).collect();
        println!("  {:26}{counts}", format!("{name} in a pass"));
    }
    Ok(figures)
}

/// Names the gates whose every run was faster than every run of the first.
fn verdict(rows: &[Row]) -> String {
    let faster: Vec<_> =
        rows.iter().filter(|row| row.greatest < rows[0].least).map(|row| &*row.label).collect();
    if faster.is_empty() { String::new() } else { format!("  default is behind {}", faster.join(", ")) }
}

fn long_forms(lab: &Lab) -> Result<Vec<Figure>> {
    let driver = Driver::build(lab)?;
    let is_chosen = |it: &Machine| it.backend == Backend::Host || (!lab.quick && it.vcpus == 2);
    let mut figures = Vec::new();
    for machine in Machine::chosen(lab, is_chosen) {
        let mut gates = nine_gates();
        if lab.quick || machine.backend != Backend::Host {
            // One prototype of each class.
            gates.retain(|(name, gate)| !gate.involves_monitor() || ["proto1", "proto6"].contains(name));
        }
        for program in &PROGRAMS {
            // A hypercall for each of millions of events would take minutes.
            let (long, shorter) = (program.long_cell(2_000_000)?, program.long_cell(20_000)?);
            let title = format!("{}, for each event: {}", long.name, machine.title());
            let name = format!("{}-{}", machine.name(), program.name);
            figures.push(Figure::show(&name, &title, "ns", || {
                let runs = interleave(gates.len(), machine.repeats(lab).min(3), |gate| {
                    let cell = if gates[gate].1.involves_monitor() { &shorter } else { &long };
                    driver.run(machine.backend, machine.vcpus, gates[gate].0, &[cell], 0.05)
                })?;
                let each_event =
                    |run: &Timings, time: fn(&Timing) -> f64| time(&run.cells[0]) * 1e9 / run.cells[0].events;
                let plain =
                    runs[0].iter().map(|run| each_event(run, |it| it.plain).into()).collect::<Vec<_>>();
                let mut rows = vec![Row::new("plain", machine.backend, &plain)];
                for (gate, runs) in gates.iter().zip(&runs) {
                    let samples: Vec<_> =
                        runs.iter().map(|run| run.sample(each_event(run, |it| it.marked))).collect();
                    rows.push(Row::new(gate.0, machine.backend, &samples));
                }
                Ok(rows)
            })?);
        }
    }
    Ok(figures)
}
