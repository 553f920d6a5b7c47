//! What kind of KVM this machine has.

use std::arch::x86_64::__cpuid;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

const DEVICE: &str = "/dev/kvm";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// There is no `/dev/kvm`, or no driver behind it.
    Absent,
    /// This user may not open `/dev/kvm`.
    Denied,
    /// KVM without the processor's help: ring 3 runs natively and ring 0 is interpreted.
    Software,
    Hardware,
}

pub fn probe() -> Host {
    match File::options().read(true).write(true).open(DEVICE) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Host::Denied,
        Err(_) => Host::Absent,
        // Only one KVM driver can be loaded, and the software one also loads on capable processors.
        Ok(_) if Path::new("/sys/module/kvm_pvm").exists() || !processor_virtualises() => Host::Software,
        Ok(_) => Host::Hardware,
    }
}

fn processor_virtualises() -> bool {
    let vmx = __cpuid(1).ecx & 1 << 5 != 0;
    vmx || has_svm()
}

/// Whether the processor has AMD's kind of virtualisation.
pub fn has_svm() -> bool {
    __cpuid(0x8000_0001).ecx & 1 << 2 != 0
}
