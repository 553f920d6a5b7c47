//! A KVM that behaves like hardware, on any machine.
//!
//! Where there is none, irs-vmm makes one: the distribution's kernel under QEMU, running `kvm-amd` on an
//! emulated AMD processor.
//!
//! ```text
//! let done = rig::run(r#""$IRS_VMM" --accel kvm --kernel "$1" -- "$2""#, &[&kernel, &program], dir).finish();
//! ```

use std::fs;
use std::path::Path;

use irs_vmm::kernel::stock;
use irs_vmm::machine::kvm::{self, Host};

use super::{IRS_VMM, Run, compile};

/// Runs a script of `sh` beside such a KVM. It has the shell's built-in commands, `$IRS_VMM`, and `files`
/// as its arguments. Its working directory is writable.
pub fn run(script: &str, files: &[&Path], directory: &Path) -> Run {
    let shell = if kvm::probe() == Host::Hardware { Run::shell_on_host() } else { nested() };
    let run = shell.directory(directory).arg("-ec").arg(format!("IRS_VMM=$0\n{script}")).arg(IRS_VMM);
    files.iter().fold(run, Run::arg)
}

fn nested() -> Run {
    let kernel = stock::get().unwrap_or_else(|failure| panic!("{failure}"));
    let modules = fs::read_dir(kernel.with_file_name("modules")).unwrap();
    let mut modules: Vec<_> = modules.map(|module| module.unwrap().path()).collect();
    modules.sort();
    // QEMU's emulation of AMD's virtualisation hangs with two CPUs.
    let outer = Run::on("qemu").option("--vcpus", "1").option("--memory", "1536M").option("--kernel", kernel);

    let outer = outer.limit(240).program(compile("kvm/rig.c", &["cc"]));
    modules.into_iter().fold(outer, Run::arg).arg("--").arg("/bin/sh")
}
