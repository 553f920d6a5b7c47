//! A booted guest in the cache: a sparse file for each bank of RAM, and one for all other state.

mod record;
mod state;

use std::fs::{self, File};
use std::io::{self, Write};

use kvm_ioctls::Kvm;
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion};

pub use self::record::{Reader, Writer};
pub use self::state::system_registers;
use super::error::{Attempt, Error};
use super::serial::Registers;
use super::vm::Vm;
use super::{layout, memory};
use crate::cache::Key;
use crate::cache::snapshot::{Draft, Entry};
use crate::machine::Spec;

const STATE: &str = "state";
const WRITE: &str = "write the snapshot";
const READ: &str = "read the snapshot";

/// The processor, its microcode, KVM and the TSC's rate can all change when the host starts again.
const HOST_BOOT: &str = "/proc/sys/kernel/random/boot_id";

pub fn key(spec: &Spec) -> io::Result<Key> {
    let key = Key::new("kvm").this_build()?.bytes(fs::read(HOST_BOOT)?).file(&spec.kernel)?;
    Ok(key.bytes(&spec.initramfs).bytes(&spec.cmdline).number(spec.vcpus).number(spec.memory_bytes))
}

/// The vCPUs must be stopped.
pub fn save(kvm: &Kvm, vm: &Vm, serial: &[Registers; 2], mut draft: Draft) -> Result<(), Error> {
    Image::save(kvm, vm, serial, &[], |name| draft.create(name))?;
    draft.publish().map(drop).to(WRITE)
}

/// Makes a new VM into the saved one, and gives the state of its serial ports.
pub fn restore(vm: &Vm, entry: &Entry) -> Result<[Registers; 2], Error> {
    let bytes = vm.ram.iter().map(|bank| bank.len()).sum();
    Ok(Image::of(entry, bytes)?.restore(vm)?.0)
}

/// A saved guest, from which any number can be restored.
#[derive(Default)]
pub struct Image {
    state: Vec<u8>,
    banks: Vec<File>,
}

impl Image {
    /// `own` is what the caller keeps beside KVM's state. `create` makes a file of the name that it is given.
    pub fn save(
        kvm: &Kvm,
        vm: &Vm,
        serial: &[Registers; 2],
        own: &[u8],
        mut create: impl FnMut(&str) -> io::Result<File>,
    ) -> Result<Self, Error> {
        let mut out = Writer::default();
        state::save(vm, kvm.get_msr_index_list().to("list KVM's MSRs")?.as_slice(), &mut out)?;
        out.put(serial);
        out.0.extend(own);
        create(STATE).and_then(|mut file| file.write_all(&out.0)).to(WRITE)?;
        let save = |(index, bank)| {
            create(&bank_name(index)).and_then(|file| memory::save(bank, &file).map(|()| file))
        };
        Ok(Self {
            state: out.0,
            banks: vm.ram.iter().enumerate().map(save).collect::<Result<_, _>>().to(WRITE)?,
        })
    }

    pub fn of(entry: &Entry, memory_bytes: u64) -> Result<Self, Error> {
        let banks =
            (0..layout::ram(memory_bytes).len()).map(|index| entry.file(&bank_name(index))?.try_clone());
        Ok(Self { state: entry.read(STATE).to(READ)?, banks: banks.collect::<Result<_, _>>().to(READ)? })
    }

    /// Makes a new VM into the saved one. Gives the state of its serial ports, and the caller's own.
    pub fn restore(&self, vm: &Vm) -> Result<([Registers; 2], Reader<'_>), Error> {
        // Memory first: restoring the clock's MSRs makes KVM write to it.
        vm.ram.iter().zip(&self.banks).try_for_each(|(bank, file)| memory::restore(bank, file)).to(READ)?;
        let mut saved = Reader(&self.state);
        state::restore(vm, &mut saved)?;
        Ok((saved.take()?, saved))
    }
}

fn bank_name(index: usize) -> String {
    format!("ram{index}")
}
