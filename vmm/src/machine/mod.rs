//! The one interface behind which the back ends differ.
//!
//! A back end is a function from a [`Spec`], the shared [`Region`](crate::region::Region) and an
//! [`Exits`] to a running [`Machine`].

pub mod backend;
mod host;
pub mod kvm;
pub mod qemu;
pub mod repeating;

use std::path::PathBuf;

use irs_abi::bell::Bell;

/// The kernel arguments of every VM. A panic resets the guest, which ends the machine. The rest turns off
/// what only slows a guest that has one user and no devices.
pub const KERNEL_ARGUMENTS: &str = "console=ttyS0,115200 quiet panic=-1 reboot=t rdinit=/irs/init \
    mitigations=off nokaslr init_on_alloc=0 audit=0 cryptomgr.notests nowatchdog 8250.nr_uarts=2";

/// What to boot.
pub struct Spec {
    pub kernel: PathBuf,
    /// The whole initramfs: the agent, the runtime and the user's `--initrd`. It holds nothing of the job.
    pub initramfs: Vec<u8>,
    /// The user's kernel arguments, which follow the back end's own.
    pub cmdline: String,
    pub vcpus: u32,
    pub memory_bytes: u64,
    /// Whether to restore the booted guest from the cache, saving it there first if need be.
    pub snapshot: bool,
    /// The guest waits for gdb: booted if `snapshot` is set, and else before its first instruction.
    pub debugger: Option<crate::gdb::KernelPort>,
}

/// What a machine tells its owner. Calls come from the machine's own threads, several at once.
pub trait Exits: Send + Sync {
    /// The guest rang. [`Bell::Ready`] comes once, after boot or restore.
    fn bell(&self, bell: Bell);

    /// The guest's kernel wrote to its console.
    fn console(&self, bytes: &[u8]);

    /// The booted guest could not be saved, so the next run will boot again.
    fn lacks_snapshot(&self, _why: &dyn std::error::Error) {}

    /// The machine stopped by itself.
    fn stopped(&self, why: Stopped);
}

/// Why a machine stopped by itself.
#[derive(Debug)]
pub enum Stopped {
    /// The guest reset or powered off, as it does after a panic.
    Reset,
    Fault(crate::error::Failure),
}

/// A running guest. Dropping it stops the guest and frees all that it held.
pub trait Machine: Send + Sync {
    /// Interrupts the agent, so that it looks at the channel. In a VM this is a byte on the second
    /// serial port.
    fn notify_agent(&self);

    fn vcpu_counts(&self) -> VcpuCounts;
}

/// Use of the halt and wake ports, which the back end serves by itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct VcpuCounts {
    /// Hypercalls on either port.
    pub hypercalls: u64,
    /// How often a vCPU really was halted.
    pub halts: u64,
}
