//! Nidhugg on the programs of the search suite, where it is installed.

use std::process::Command;
use std::time::Instant;

use irs_vmm::tool;

use crate::backend::Backend;
use crate::error::{Result, wrong_result};
use crate::figure::Case;
use crate::lab::Lab;

/// Its executions a second under optimal DPOR, without the time to compile. `arguments` are those of `classes.c`.
pub fn case(lab: &Lab, arguments: &[&str], classes: u64) -> Result<Option<Case<'static>>> {
    let Some(nidhugg) = tool::in_path("nidhugg").into_iter().next() else {
        eprintln!("skipped Nidhugg: there is none on the PATH");
        return Ok(None);
    };
    // It interprets the program, so the compiler is to fold the reading of the arguments away.
    let words: String = arguments.iter().map(|word| format!("{word:?}, ")).collect();
    let source = format!(
        "static inline __attribute__((always_inline)) int classes(int, char **);\n#define main classes\n{}\
         #undef main\nint main(void) {{ return classes(3, (char *[]){{\"\", {words}}}); }}\n",
        include_str!("../../workloads/classes.c")
    );
    let name = arguments.concat();
    let (source, code) = (lab.write(&format!("{name}.c"), &source)?, lab.path(&format!("{name}.ll")));
    tool::output(Command::new("clang").args(["-O1", "-S", "-emit-llvm", "-o"]).arg(&code).arg(source))?;
    Ok(Some(Case::new("Nidhugg", Backend::Native, move || {
        let start = Instant::now();
        let said = tool::output(
            Command::new("timeout").arg("600").arg(&nidhugg).args(["--sc", "--optimal"]).arg(&code),
        )?;
        let seconds = start.elapsed().as_secs_f64();
        let count = said
            .split_once("Trace count: ")
            .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
        if count == Some(classes) {
            Ok((classes as f64 / seconds).into())
        } else {
            Err(wrong_result(format!("a trace count of {classes}"), said))
        }
    })))
}
