//! What `irs-vmm test` costs for each trivial test, and that this does not grow with the suite.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Instant;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result, wrong_result};
use crate::figure::{Case, Figure};
use crate::lab::Lab;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "tests",
    about: "`irs-vmm test` on 50 and 500 trivial tests",
    tables: &[Table::new("", "Each trivial test, ms", Layout::Grid)],
    run,
};

/// Writes a project with so many tests.
type Project = fn(&Lab, u32) -> Result<PathBuf>;

const SIZES: [u32; 2] = [50, 500];

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let kinds: [(_, Project); 2] = [("CTest", ctest_project), ("Cargo", cargo_project)];
    let figure = |(kind, project): (&str, Project)| {
        let cases = SIZES.into_iter().map(|count| Ok(case(lab, project(lab, count)?, count)));
        let title = format!("A {kind} project that is already built, from start to end, for each test");
        lab.measure(kind, &title, "ms", &cases.collect::<Result<Vec<_>>>()?)
    };
    kinds.into_iter().map(figure).collect()
}

fn case(lab: &Lab, project: PathBuf, count: u32) -> Case<'_> {
    Case::new(format!("{count} tests"), Backend::Qemu, move || {
        let (mut command, start) = (lab.irs_vmm(), Instant::now());
        command.args(["test", "--accel", "qemu"]).current_dir(&project).env_remove("CARGO_TARGET_DIR");
        let output = command.stdin(Stdio::null()).output().context("run irs-vmm test")?;
        let (said, expected) =
            (String::from_utf8_lossy(&output.stderr), format!("{count} tests: {count} verified"));
        if !said.contains(&expected) {
            return Err(wrong_result(expected, said));
        }
        Ok((start.elapsed().as_secs_f64() * 1e3 / f64::from(count)).into())
    })
}

fn ctest_project(lab: &Lab, count: u32) -> Result<PathBuf> {
    let folder = format!("ctest-{count}");
    fs::create_dir(lab.path(&folder)).context("make a project")?;
    let source = "int main(int argc, char **argv) { return argv[1][0] != 't'; }";
    let program = lab.build(&format!("{folder}/tests"), "irs-vmm cc", source)?;
    let tests = (0..count).map(|number| format!("add_test(t{number} {program:?} t{number})\n"));
    lab.write(&format!("{folder}/CTestTestfile.cmake"), &String::from_iter(tests))?;
    Ok(lab.path(&folder))
}

fn cargo_project(lab: &Lab, count: u32) -> Result<PathBuf> {
    let folder = format!("cargo-{count}");
    fs::create_dir_all(lab.path(&folder).join("src")).context("make a project")?;
    lab.write(&format!("{folder}/Cargo.toml"), "[package]\nname = \"trivial\"\nedition = \"2021\"\n")?;
    let tests = (0..count)
        .map(|number| format!("#[test]\nfn t{number}() {{ assert_eq!({number} + 1, 1 + {number}); }}\n"));
    lab.write(&format!("{folder}/src/lib.rs"), &String::from_iter(tests))?;
    Ok(lab.path(&folder))
}
