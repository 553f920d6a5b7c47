//! How fast `explore` runs executions, and how soon it finds bugs that seldom show by themselves.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use irs_vmm::tool;
use serde_json::Value;

use super::{Suite, nidhugg};
use crate::backend::Backend;
use crate::error::{Context, Result, wrong_result};
use crate::figure::{self, Case, Figure, Row, Sample};
use crate::lab::Lab;
use crate::load;
use crate::table::{Layout, Table};

pub const RATE: Suite = Suite {
    name: "search",
    about: "Executions a second, and the published counts",
    tables: &[
        Table::new("rate", "Runs a second", Layout::Grid),
        Table::new("memory", "Peak memory, MiB", Layout::Grid),
    ],
    run: rate,
};
pub const BUGS: Suite = Suite {
    name: "bugs",
    about: "Runs to find each planted bug, and its native rate",
    tables: &[Table::new("", "Runs to find it", Layout::List(&["native failures"]))],
    run: bugs,
};

const PLANTED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/bugs");
const WORKLOADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/workloads");
const NATIVE_RUNS: u32 = 1_000;
const SEEDS: u32 = 20;

/// One way to search.
#[derive(Clone, Copy)]
struct Searcher<'a> {
    label: &'static str,
    irs_vmm: &'a Path,
    options: &'static [&'static str],
    /// Whether each run is a fork. Then only the first runs of a search are timed.
    forks: bool,
}

fn ours(lab: &Lab) -> Searcher<'_> {
    Searcher { label: "1 job", irs_vmm: &lab.irs_vmm, options: &[], forks: false }
}

fn searchers(lab: &Lab) -> Vec<Searcher<'_>> {
    let baseline = |irs_vmm| Searcher { label: "baseline", irs_vmm, options: &[], forks: true };
    let two_jobs = Searcher { label: "2 jobs", options: &["--jobs", "2"], ..ours(lab) };
    lab.baseline.as_deref().map(baseline).into_iter().chain([ours(lab), two_jobs]).collect()
}

/// What a search said, and the most memory that was resident, in MiB.
fn explore(
    lab: &Lab,
    searcher: Searcher,
    backend: Backend,
    options: &[&str],
    command_line: (&Path, &[&str]),
) -> Result<(String, u64)> {
    let mut command = Command::new("time");
    command.arg("--format=peak %M KiB").arg(searcher.irs_vmm).args([
        "explore",
        "--timeout",
        "600",
        "--record",
    ]);
    command.arg(lab.path("failure.vc")).arg("--report").arg(lab.path("search.json"));
    command.arg("--accel").args(backend.accel()).args(searcher.options).args(options);
    let output =
        command.arg("--").arg(command_line.0).args(command_line.1).output().context("run a search")?;
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    let mebibytes = number_before(&said, " KiB")? / 1024;
    Ok((said, mebibytes))
}

fn number_before(said: &str, words: &str) -> Result<u64> {
    let number = said.split_once(words).and_then(|(before, _)| before.rsplit(' ').next()?.parse().ok());
    number.ok_or_else(|| wrong_result(format!("a number before {words:?}"), said))
}

/// A program that passes under every schedule.
#[derive(Clone, Copy)]
struct Subject {
    name: &'static str,
    /// With this irs-vmm's drivers, in this folder.
    build: fn(&Path, &Path) -> Result<PathBuf>,
    arguments: &'static [&'static str],
    /// How many there are, if `dpor` is to go through them. Else the default strategy samples.
    classes: Option<u64>,
}

const LASTZERO: Subject = Subject {
    name: "lastzero(10)",
    build: build_classes,
    arguments: &["lastzero", "10"],
    classes: Some(3_328),
};
const SUBJECTS: [Subject; 4] = [
    LASTZERO,
    Subject {
        name: "indexer(15)",
        build: build_classes,
        arguments: &["indexer", "15"],
        classes: Some(4_096),
    },
    Subject { name: "Rust test", build: build_rust_test, arguments: &[], classes: None },
    Subject { name: "GoogleTest", build: build_googletest, arguments: &[], classes: None },
];

fn build_classes(irs_vmm: &Path, folder: &Path) -> Result<PathBuf> {
    let source = format!("{WORKLOADS}/classes.c");
    tool::output(
        Command::new(irs_vmm).args(["cc", "-O2", "-pthread", &source, "-o", "program"]).current_dir(folder),
    )?;
    Ok(folder.join("program"))
}

fn build_googletest(irs_vmm: &Path, folder: &Path) -> Result<PathBuf> {
    let source = format!("{WORKLOADS}/bank_test.cpp");
    let words = ["c++", "-O2", "-pthread", &source, "-lgtest", "-lgtest_main", "-o", "program"];
    tool::output(Command::new(irs_vmm).args(words).current_dir(folder))?;
    Ok(folder.join("program"))
}

fn build_rust_test(irs_vmm: &Path, folder: &Path) -> Result<PathBuf> {
    let manifest = format!(
        "[package]\nname = \"bank\"\nedition = \"2021\"\n[lib]\npath = \"{WORKLOADS}/bank_test.rs\"\n"
    );
    fs::write(folder.join("Cargo.toml"), manifest).context("write a manifest")?;
    let mut cargo = Command::new(irs_vmm);
    cargo.args(["cargo", "test", "--no-run", "--message-format=json"]).current_dir(folder);
    let said = tool::output(cargo.env_remove("CARGO_TARGET_DIR"))?;
    let mut messages = said.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let executable = messages.find_map(|message| message["executable"].as_str().map(PathBuf::from));
    executable.ok_or_else(|| wrong_result("a test program", &said))
}

impl Subject {
    fn built_for(&self, lab: &Lab, searcher: Searcher) -> Result<PathBuf> {
        let folder = lab.path(&format!("{}-{}", self.name, searcher.label).replace(['(', ')', ' '], "-"));
        fs::create_dir_all(&folder).context("make a folder")?;
        (self.build)(searcher.irs_vmm, &folder)
    }

    /// Gives the runs a second, from when a machine is up, and the peak memory.
    fn search(&self, lab: &Lab, searcher: Searcher, backend: Backend, program: &Path) -> Result<(f64, u64)> {
        let runs = match (searcher.forks, backend) {
            (true, Backend::SoftwareKvm) => 8,
            (true, Backend::Qemu) => 150,
            (true, _) => 500,
            (false, Backend::Qemu) => self.classes.unwrap_or(1_000),
            (false, _) => self.classes.unwrap_or(3_000),
        };
        let strategy = if self.classes.is_some() { "dpor" } else { "combined" };
        let options = ["--strategy", strategy, "--runs", &runs.to_string()];
        let (said, mebibytes) = explore(lab, searcher, backend, &options, (program, self.arguments))?;
        let report = fs::read(lab.path("search.json")).context("read the report")?;
        let report: Value = serde_json::from_slice(&report).context("parse the report")?;
        let outcome = if Some(runs) == self.classes { "verified" } else { "incomplete" };
        match report["run_ns"].as_f64() {
            Some(time) if report["outcome"] == outcome && report["executions"] == runs => {
                Ok((runs as f64 * 1e9 / time, mebibytes))
            }
            _ => Err(wrong_result(format!("{outcome} after {runs} runs"), said)),
        }
    }
}

fn rate(lab: &Lab) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for subject in SUBJECTS {
        let programs = searchers(lab).into_iter().map(|it| Ok((it, subject.built_for(lab, it)?)));
        let programs = programs.collect::<Result<Vec<_>>>()?;
        let kvm = Backend::kvm()
            .filter(|&kvm| kvm != Backend::SoftwareKvm || (!lab.quick && subject.classes.is_some()));
        let mut cases = Vec::new();
        for backend in [Backend::Host, Backend::Qemu].into_iter().chain(kvm).filter(|&it| lab.allows(it)) {
            // There a second guest takes longer to start than the search does, and a fork for 16 threads may outlast its limit.
            let is_worthwhile = |(it, _): &&(Searcher, _)| {
                backend != Backend::SoftwareKvm
                    || (it.options.is_empty() && (!it.forks || subject.name == LASTZERO.name))
            };
            cases.extend(programs.iter().filter(is_worthwhile).map(|(searcher, program)| {
                Case::new(searcher.label, backend, move || {
                    Ok(subject.search(lab, *searcher, backend, program)?.0.into())
                })
            }));
        }
        if let Some(classes) = subject.classes {
            cases.extend(nidhugg::case(lab, subject.arguments, classes)?);
        }
        let title = format!("{}, without the machines' start", subject.name);
        // The start is not timed, so there is nothing to warm up.
        let rows = || figure::measure_after(0, &cases, lab.repeats);
        figures.push(Figure::show(&format!("rate-{}", subject.name), &title, "runs/s", rows)?);
    }
    figures.push(memory(lab)?);
    Ok(figures)
}

fn memory(lab: &Lab) -> Result<Figure> {
    let program = &LASTZERO.built_for(lab, ours(lab))?;
    let case = |runs: u64| {
        Case::new(format!("{runs} runs"), Backend::Host, move || {
            let options = ["--strategy", "dpor", "--runs", &runs.to_string()];
            let (said, mebibytes) =
                explore(lab, ours(lab), Backend::Host, &options, (program, &["lastzero", "15"]))?;
            let verdict = format!("none failed in {runs} runs");
            if said.contains(&verdict) {
                Ok((mebibytes as f64).into())
            } else {
                Err(wrong_result(verdict, said))
            }
        })
    };
    lab.measure("memory-lastzero(15)", "The most that is resident", "MiB", &[3_000, 30_000].map(case))
}

/// The search repeats from its seed, on any back end. So each bug is sought once with each seed.
fn bugs(lab: &Lab) -> Result<Vec<Figure>> {
    let backend = Backend::Host;
    let files =
        fs::read_dir(PLANTED).context("list the planted bugs")?.flatten().map(|entry| entry.file_name());
    let mut names: Vec<String> =
        files.filter_map(|file| Some(file.to_str()?.strip_suffix(".c")?.into())).collect();
    names.sort();
    let rows = || names.iter().map(|name| seek_bug(lab, backend, name)).collect();
    Ok(vec![Figure::show("found", "Runs of the default search up to the first failure", "runs", rows)?])
}

fn seek_bug(lab: &Lab, backend: Backend, name: &str) -> Result<Row> {
    let source = format!("#include \"{PLANTED}/{name}.c\"\n");
    let program = lab.build(name, "irs-vmm cc", &source)?;
    let native = lab.build(&format!("{name}-native"), "cc", &source)?;
    let native_runs = if lab.quick { NATIVE_RUNS / 10 } else { NATIVE_RUNS };
    let mut failures = 0;
    for _ in 0..native_runs {
        let status = Command::new("timeout").arg("1").arg(&native).stderr(Stdio::null()).status();
        failures += u64::from(!status.context("run a planted bug")?.success());
    }
    let seek = |seed: u32| {
        load::look();
        let options = ["--runs", "1000", "--shrink-timeout", "0", "--seed", &seed.to_string()];
        let (said, _) = explore(lab, ours(lab), backend, &options, (&program, &[]))?;
        let counts = vec![("native failures", failures), ("native runs", native_runs.into())];
        Ok(Sample { value: number_before(&said, " failed: ")? as f64, counts })
    };
    let samples: Result<Vec<_>> = (0..if lab.quick { 3 } else { SEEDS }).map(seek).collect();
    Ok(Row::new(name, backend, &samples?))
}
