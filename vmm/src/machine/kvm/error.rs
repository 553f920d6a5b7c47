//! What can go wrong with our VMM.

use std::io;
use std::path::PathBuf;

use crate::error::Diagnose;
use crate::kernel::image;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this machine has no KVM")]
    Absent,
    #[error("you have no permission to use /dev/kvm")]
    Denied,
    #[error("/dev/kvm opens, but makes no VM")]
    Refused(#[source] &'static io::Error),
    #[error(
        "clearcpuid= may name only {0} bytes of features on software KVM, beside those that it must hide"
    )]
    TooManyFeatures(usize),
    #[error("cannot {action}")]
    Host { action: &'static str, source: io::Error },
    #[error("this machine's KVM lacks {0}")]
    Lacks(&'static str),
    #[error("cannot boot {}", path.display())]
    Kernel { path: PathBuf, source: Box<dyn std::error::Error + Send + Sync> },
    #[error("{} cannot run on this machine's software KVM", .0.display())]
    KernelNeedsHardware(PathBuf),
    #[error("--policy machine on KVM needs the small kernel, and {} lacks its patch", .0.display())]
    KernelLacksLockstep(PathBuf),
    #[error("the kernel and the initramfs do not fit in the guest's memory")]
    MemoryTooSmall,
    #[error("the kernel's command line would be {length} bytes long, and its limit is {limit}")]
    CmdlineTooLong { length: usize, limit: usize },
    #[error("KVM cannot carry out the guest's instruction at {address:#x}, which starts {bytes:02x?}")]
    Instruction { address: u64, bytes: [u8; 15] },
    #[error("KVM stopped the guest: {0}")]
    UnexpectedExit(String),
    #[error("initialize_trace: {0}")]
    OwnTrace(String),
    #[error("the snapshot does not fit this machine")]
    StaleSnapshot,
}

impl Error {
    pub fn kernel(
        path: &std::path::Path,
        source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self::Kernel { path: path.into(), source: source.into() }
    }
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Denied => "join the group that owns it (usually `kvm`), or use --accel qemu",
            Self::Kernel { source, .. } => return source.downcast_ref::<image::Error>()?.help(),
            Self::KernelNeedsHardware(_) | Self::KernelLacksLockstep(_) => {
                "run `irs-vmm kernel build` once and leave out --kernel, or use --accel qemu"
            }
            Self::MemoryTooSmall => "give it more with --memory",
            Self::CmdlineTooLong { .. } | Self::TooManyFeatures(_) => "shorten --cmdline",
            Self::Absent
            | Self::Refused(_)
            | Self::Lacks(_)
            | Self::Instruction { .. }
            | Self::UnexpectedExit(_) => "--accel qemu needs no KVM",
            Self::Host { .. } | Self::OwnTrace(_) | Self::StaleSnapshot => return None,
        };
        Some(help.into())
    }
}

/// Names what a failed system call was for.
pub trait Attempt<T> {
    fn to(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Attempt<T> for Result<T, E> {
    fn to(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|source| Error::Host { action, source: source.into() })
    }
}
