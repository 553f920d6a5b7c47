//! Runs the benchmarks, prints their figures, and writes them as JSON and SVG, and into the manual.

mod backend;
mod chart;
mod error;
mod figure;
mod lab;
mod load;
mod page;
mod run;
mod suites;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};
use serde_json::json;

use crate::error::{Context, Result};
use crate::figure::Figure;
use crate::lab::Lab;
use crate::page::save;
use crate::suites::{SUITES, Suite};

/// Measure the irs-vmm that is beside this program
#[derive(Parser)]
struct Options {
    /// The suites to run [default: all]
    #[arg(value_parser = suite_names())]
    suites: Vec<String>,
    /// Fewer repeats and smaller workloads
    #[arg(long)]
    quick: bool,
    /// Timed runs of each case [default: 5, or 2 with --quick]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    repeats: Option<u32>,
    /// Use the files PROGRAM-*.vc of DIR for the thesis's programs [default: generate traces of its sizes]
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// Keep the suites that compare back ends to this one [default: on all]
    #[arg(long, value_name = "BACKEND", value_parser = ["host", "qemu", "kvm"])]
    accel: Option<String>,
    /// Search with this other build of irs-vmm too, side by side. It should have its small kernel too
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Put the tables and charts into docs/performance.md
    #[arg(long)]
    write: bool,
    /// Where the JSON and the charts go [default: target/bench]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn suite_names() -> PossibleValuesParser {
    PossibleValuesParser::new(SUITES.iter().map(|suite| PossibleValue::new(suite.name).help(suite.about)))
}

fn main() -> ExitCode {
    match run_suites(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}

fn run_suites(options: Options) -> Result<()> {
    let this = env::current_exe().context("find this program")?;
    let out = options.out.unwrap_or_else(|| this.ancestors().nth(2).unwrap_or(&this).join("bench"));
    fs::create_dir_all(&out).context(format!("create {}", out.display()))?;
    let repeats = options.repeats.unwrap_or(if options.quick { 2 } else { 5 });
    let mut lab = Lab::new(
        this.with_file_name("irs-vmm"),
        options.quick,
        repeats,
        options.traces,
        options.accel.clone(),
    )?;
    lab.baseline = options.baseline;

    let hardware = hardware();
    println!("{hardware}; medians of {repeats} runs, with the least and the greatest");
    let chosen =
        |suite: &&Suite| options.suites.is_empty() || options.suites.iter().any(|it| it == suite.name);
    for suite in SUITES.iter().filter(chosen) {
        let figures = (suite.run)(&lab)?;
        let chart = |figure: &Figure| {
            (format!("{}-{}.svg", suite.name, figure.name).replace(' ', "-"), chart::svg(figure, &hardware))
        };
        let charts: Vec<_> = figures.iter().map(chart).collect();
        charts.iter().try_for_each(|(name, chart)| save(&out.join(name), chart))?;
        let load = load::take();
        let results =
            json!({ "hardware": hardware, "quick": options.quick, "load": load, "figures": figures });
        save(&out.join(format!("{}.json", suite.name)), &format!("{results:#}\n"))?;

        let quick = if options.quick { "--quick " } else { "" };
        let accel = options.accel.iter().map(|it| format!("--accel {it} ")).collect::<String>();
        let load = load.map(|percent| format!(", at {percent}% load")).unwrap_or_default();
        let tables: String =
            suite.tables.iter().filter_map(|it| it.of(&figures)).map(|it| it + "\n").collect();
        if options.write && !tables.is_empty() {
            let caption = format!("`{quick}{accel}--repeats {repeats} {}`{load}", suite.name);
            page::write(suite.name, &format!("{caption}\n\n{tables}"), &charts)?;
        }
    }
    println!("\nJSON and charts are in {}", out.display());
    Ok(())
}

fn hardware() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
    let cores = lab::host_cores();
    format!("{}, {cores} cores", model.unwrap_or("unknown processor"))
}
