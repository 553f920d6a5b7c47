//! The programs in `tests/programs/scheduled`, and the machines that they are spread over.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use irs_vmm::machine::kvm;

use super::{IRS_VMM, Run, backends, compile, soak};

pub const FIRST_SOFTWARE_KVM: usize = 10;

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

/// The `index`th of a round of back ends and vCPU counts.
pub fn machine(index: usize) -> Run {
    let (backend, vcpus) = machine_shape(index);
    let run = Run::on(backend).option("--vcpus", vcpus);
    // Software KVM's boot grows with the memory.
    if is_software_kvm_turn(index) { run.option("--memory", "256M").limit(900) } else { run }
}

pub fn machine_shape(index: usize) -> (&'static str, &'static str) {
    let backends = backends();
    let backend = if is_software_kvm_turn(index) { "kvm" } else { backends[index % backends.len()] };
    (backend, ["2", "1", "4", "8"][index / backends.len() % 4])
}

/// It takes seconds for each run, so only the soak visits it, and seldom.
fn is_software_kvm_turn(index: usize) -> bool {
    soak(false, index % (FIRST_SOFTWARE_KVM + 1) == FIRST_SOFTWARE_KVM) && kvm::probe() == kvm::Host::Software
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
