//! The programs in `tests/programs/scheduled`, and the machines that they are spread over.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use irs_vmm::machine::kvm;

use super::{IRS_VMM, Run, backends, compile, soak};

pub fn unmodified(source: &str) -> PathBuf {
    compile(&format!("scheduled/{source}"), &["cc"])
}

pub fn instrumented(source: &str) -> PathBuf {
    compile(&format!("scheduled/{source}"), &[IRS_VMM, if source.ends_with(".cpp") { "c++" } else { "cc" }])
}

pub fn marked(source: &str) -> PathBuf {
    compile(&format!("scheduled/{source}"), &[IRS_VMM, "cc", "--manual"])
}

/// The line of a program that ends in the comment `@mark`, as in `queue.c:31`.
pub fn line_of(source: &str, mark: &str) -> String {
    super::line_of(&format!("scheduled/{source}"), mark)
}

/// The `index`th of a round of back ends and vCPU counts. Only the soak visits software KVM.
pub fn machine(index: usize) -> Run {
    let mut backends = backends();
    backends.extend((soak(false, true) && kvm::probe() == kvm::Host::Software).then_some("kvm"));
    let vcpus = ["2", "1", "4", "8"][index / backends.len() % 4];
    Run::on(backends[index % backends.len()]).option("--vcpus", vcpus)
}

/// What a program prints in up to `runs` runs without us. It stops at `enough` different results.
pub fn native_results(program: &Path, arguments: &[&str], runs: usize, enough: usize) -> BTreeSet<String> {
    let mut results = BTreeSet::new();
    for _ in 0..runs {
        let output =
            std::process::Command::new("timeout").arg("60").arg(program).args(arguments).output().unwrap();
        assert!(output.status.success(), "{program:?}: {output:?}");
        results.insert(String::from_utf8(output.stdout).unwrap());
        if results.len() == enough {
            break;
        }
    }
    results
}
