//! A booted guest in the cache: a sparse file for each bank of RAM, and one for all other state.

mod record;
mod state;

use std::fs;

use kvm_ioctls::Kvm;
use vm_memory::GuestMemoryBackend;

use self::record::{Reader, Writer};
use super::error::{Attempt, Error};
use super::memory;
use super::serial::Registers;
use super::vm::Vm;
use crate::cache::Key;
use crate::cache::snapshot::{Draft, Entry};
use crate::machine::Spec;

const STATE: &str = "state";
const WRITE: &str = "write the snapshot";
const READ: &str = "read the snapshot";

/// The processor, its microcode, KVM and the TSC's rate can all change when the host starts again.
const HOST_BOOT: &str = "/proc/sys/kernel/random/boot_id";

pub fn key(spec: &Spec) -> std::io::Result<Key> {
    let key = Key::new("kvm").this_build()?.bytes(fs::read(HOST_BOOT)?).file(&spec.kernel)?;
    Ok(key.bytes(&spec.initramfs).bytes(&spec.cmdline).number(spec.vcpus).number(spec.memory_bytes))
}

/// The vCPUs must be stopped.
pub fn save(kvm: &Kvm, vm: &Vm, serial: &[Registers; 2], mut draft: Draft) -> Result<(), Error> {
    let mut out = Writer::default();
    state::save(vm, kvm.get_msr_index_list().to("list KVM's MSRs")?.as_slice(), &mut out)?;
    out.put(serial);
    draft.write(STATE, &out.0).to(WRITE)?;
    for (index, bank) in vm.ram.iter().enumerate() {
        memory::save(bank, &draft.create(&bank_name(index)).to(WRITE)?).to(WRITE)?;
    }
    draft.publish().map(drop).to(WRITE)
}

/// Makes a new VM into the saved one, and gives the state of its serial ports.
pub fn restore(vm: &Vm, entry: &Entry) -> Result<[Registers; 2], Error> {
    // Memory first: restoring the clock's MSRs makes KVM write to it.
    for (index, bank) in vm.ram.iter().enumerate() {
        memory::restore(bank, entry.file(&bank_name(index)).to(READ)?).to(READ)?;
    }
    let bytes = entry.read(STATE).to(READ)?;
    let mut saved = Reader(&bytes);
    state::restore(vm, &mut saved)?;
    saved.take()
}

fn bank_name(index: usize) -> String {
    format!("ram{index}")
}
