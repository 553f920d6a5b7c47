//! What every suite works with.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use irs_trace::{Constraint, Trace};
use irs_vmm::tool;
use tempfile::TempDir;

use crate::backend::Backend;
use crate::error::{Context, Result};
use crate::figure::{self, Case, Figure};
use crate::run::Run;

pub struct Lab {
    pub irs_vmm: PathBuf,
    scratch: TempDir,
    pub repeats: u32,
    /// Whether workloads should be small.
    pub quick: bool,
    /// A folder of traces for the thesis's programs.
    pub traces: Option<PathBuf>,
    /// The only back end for the suites that compare several, as `--accel` names it.
    pub accel: Option<String>,
    /// Another build of irs-vmm to search beside ours.
    pub baseline: Option<PathBuf>,
}

pub fn host_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn trace_of(threads: u32, constraints: impl Iterator<Item = Constraint>) -> Result<Trace> {
    Trace::new(threads, constraints.collect()).context("generate a trace")
}

impl Lab {
    pub fn new(
        irs_vmm: PathBuf,
        quick: bool,
        repeats: u32,
        traces: Option<PathBuf>,
        accel: Option<String>,
    ) -> Result<Self> {
        Ok(Self {
            irs_vmm,
            scratch: TempDir::new().context("make a scratch folder")?,
            repeats,
            quick,
            traces,
            accel,
            baseline: None,
        })
    }

    /// Builds `source` into the program `name`. `compiler` is a command line such as `cc` or
    /// `irs-vmm cc --manual`.
    pub fn build(&self, name: &str, compiler: &str, source: &str) -> Result<PathBuf> {
        let program = self.path(name);
        let file = program.with_extension("c");
        fs::write(&file, source).context(format!("write {}", file.display()))?;
        let (first, rest) = compiler.split_once(' ').unwrap_or((compiler, ""));
        let mut command = Command::new(if first == "irs-vmm" { &self.irs_vmm } else { Path::new(first) });
        command.args(rest.split_whitespace()).args(["-O2", "-pthread"]);
        tool::output(command.arg(file).args(["-lm", "-o"]).arg(&program))?;
        Ok(program)
    }

    /// Writes a file beside the sources that are built.
    pub fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        fs::write(self.path(name), text).context(format!("write {name}"))?;
        Ok(self.path(name))
    }

    pub fn write_headers(&self) -> Result<()> {
        self.write("example.h", include_str!("../../examples/example.h"))?;
        self.write("timing.h", include_str!("../workloads/timing.h")).map(drop)
    }

    pub fn write_trace(&self, name: &str, trace: &Trace) -> Result<PathBuf> {
        let mut text = String::new();
        trace.write_vc(&mut text).context(format!("write {name}"))?;
        self.write(name, &text)
    }

    /// A place for a file that a run writes.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// For a subcommand.
    pub fn irs_vmm(&self) -> Command {
        Command::new(&self.irs_vmm)
    }

    pub fn run(&self, backend: Backend, program: &Path) -> Run {
        Run::new(&self.irs_vmm, self.path("report.json"), backend, program)
    }

    /// Measures a figure, and prints it at once.
    pub fn measure(&self, name: &str, title: &str, unit: &'static str, cases: &[Case]) -> Result<Figure> {
        let is_dear = cases.iter().all(Case::needs_vm);
        let repeats = if is_dear { self.repeats.div_ceil(2) } else { self.repeats };
        Figure::show(name, title, unit, || figure::measure(cases, repeats))
    }

    /// The back ends at hardware speed. Software KVM takes seconds for each run, which the quick form cannot
    /// bear.
    pub fn fast_backends(&self) -> impl Iterator<Item = Backend> {
        let kvm = Backend::kvm().filter(|&kvm| !self.quick || kvm != Backend::SoftwareKvm);
        [Backend::Host].into_iter().chain(kvm).filter(|&backend| self.allows(backend))
    }

    pub fn allows(&self, backend: Backend) -> bool {
        self.accel.as_deref().is_none_or(|only| backend.accel() == Some(only))
    }
}
