//! What every suite works with.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use irs_vmm::tool;
use tempfile::TempDir;

use crate::error::{Context, Result};
use crate::figure::{Case, Figure};
use crate::run::{Backend, Run};

pub struct Lab {
    irs_vmm: PathBuf,
    scratch: TempDir,
    repeats: u32,
    /// Whether workloads should be small.
    pub quick: bool,
}

impl Lab {
    pub fn new(irs_vmm: PathBuf, quick: bool, repeats: u32) -> Result<Self> {
        Ok(Self { irs_vmm, scratch: TempDir::new().context("make a scratch folder")?, repeats, quick })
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

    /// A place for a file that a run writes.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn run(&self, backend: Backend, program: &Path) -> Run {
        Run::new(&self.irs_vmm, self.path("report.json"), backend, program)
    }

    /// Measures a figure, and prints it at once.
    pub fn measure(&self, name: &str, title: &str, unit: &'static str, cases: &[Case]) -> Result<Figure> {
        println!("\n{title}");
        Figure::measure(name, title, unit, cases, self.repeats).inspect(|figure| print!("{figure}"))
    }
}
