//! The programs in `examples/` give the results that their traces state.

use std::fs;

use crate::support::{IRS_VMM, Run, backends, compile, repository};

#[test]
fn each_trace_forces_the_result_that_it_states() {
    let traces: Vec<_> =
        fs::read_dir(repository("examples/traces")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!traces.is_empty());
    for trace in traces {
        let (name, _) = trace.file_name().unwrap().to_str().unwrap().split_once('-').unwrap();
        let source = repository(&format!("examples/{name}.c"));
        let program =
            compile(source.to_str().unwrap(), &[IRS_VMM, "cc", "--manual", "-Wall", "-Wextra", "-Werror"]);
        let text = fs::read_to_string(&trace).unwrap();
        let result = text.lines().find_map(|line| line.strip_prefix("# Result: ")).unwrap();
        for backend in backends() {
            let done = Run::on(backend).option("--trace", &trace).program(&program).finish();
            assert_eq!(done.expect(0).stdout().trim_end(), result, "{} under {backend}", trace.display());
        }
    }
}
