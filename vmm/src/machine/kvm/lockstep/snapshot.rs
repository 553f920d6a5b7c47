//! A guest in lockstep that has booted. Every run starts from one, even the first.

use std::fs::File;
use std::io;

use irs_abi::bell::Bell;
use irs_abi::lockstep::NAME;
use irs_abi::machine::VARIABLE;
use irs_sched::vcpus::{Lockstep, State};
use kvm_ioctls::Kvm;

use super::board::{Board, KERNEL_NOTE};
use super::guest::Guest;
use super::turns::{Turns, state_at};
use super::vcpus::Vcpus;
use super::{processor, trap};
use crate::cache::snapshot::{Entry, Lookup, Store, lookup};
use crate::error::Failure;
use crate::machine::Spec;
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::snapshot::{self, Image, Reader, Writer};
use crate::machine::kvm::vm::Vm;
use crate::machine::kvm::{Host, boot, require};
use crate::machine::repeating::{Exit, Watch};
use crate::memory_file;
use crate::region::Region;

/// Leaps of virtual time are no stall, and processors start one by one.
const KERNEL_ARGUMENTS: &str = "irs.lockstep tsc=reliable rcupdate.rcu_cpu_stall_suppress=1 cpuhp.parallel=0";

pub struct Snapshot {
    pub host: Host,
    kvm: Kvm,
    spec: Spec,
    image: Image,
}

impl Snapshot {
    /// From the cache, or else by booting. A boot that ends early gives what ended it.
    pub fn obtain(spec: &Spec, watch: &mut Watch) -> Result<Result<Self, Exit>, Failure> {
        let (host, kvm) = (require()?, Kvm::new().to("open /dev/kvm")?);
        if !boot::has_note(&spec.kernel, KERNEL_NOTE)? {
            return Err(Error::KernelLacksLockstep(spec.kernel.clone()).into());
        }
        let spec = Spec {
            kernel: spec.kernel.clone(),
            initramfs: spec.initramfs.clone(),
            cmdline: format!("{KERNEL_ARGUMENTS} {VARIABLE}={NAME} {}", spec.cmdline),
            debugger: None,
            ..*spec
        };
        let mut this = Self { host, kvm, spec, image: Image::default() };
        let key = snapshot::key(&this.spec).ok().filter(|_| this.spec.snapshot);
        let mut found = key.as_ref().map(lookup);
        if let (Some(key), Some(Lookup::Found(entry))) = (&key, &found) {
            if this.adopt(entry).is_ok() {
                return Ok(Ok(this));
            }
            Store::of_user()?.discard(key);
            found = Some(lookup(key));
        }
        let guest = match this.boot(watch)? {
            Ok(guest) => guest,
            Err(exit) => return Ok(Err(exit)),
        };
        let turns = &mut guest.turns();
        turns.vcpus.vm.vcpus.iter_mut().try_for_each(trap::complete_exit)?;
        // Without a place in the cache this run still has its guest.
        if let Some(Lookup::Missing(mut draft)) = found
            && let Ok(image) = this.save(turns, |name| draft.create(name))
            && draft.publish().is_ok()
        {
            this.image = image;
        } else {
            this.image = this.save(turns, |name| memory_file::holding(name, &[]))?;
        }
        Ok(Ok(this))
    }

    /// Its memory is a copy-on-write view of the snapshot's, so a run pays only for the pages that it uses.
    pub fn start(&self, region: &Region) -> Result<Guest, Failure> {
        let vm = self.new_vm(region)?;
        let (serial, mut rest) = self.image.restore(&vm)?;
        let (board, current) = own_state(&vm, &mut rest)?;
        let mut rule = Lockstep::new(vm.vcpus.len());
        for (vcpu, state) in rule.states.iter_mut().enumerate() {
            *state = match board.stop(vcpu) {
                _ if vcpu == current => State::Busy,
                None => State::Off,
                stop => state_at(stop),
            };
        }
        rule.current = current;
        Ok(Guest::new(Turns::new(Vcpus::new(vm, Some(serial))?, board, rule))?)
    }

    /// For a recording, which holds only on the same.
    pub fn describe(&self) -> String {
        processor::describe(self.host)
    }

    fn new_vm(&self, region: &Region) -> Result<Vm, Error> {
        Vm::adapted(&self.kvm, self.host, &self.spec, region, |leaves| processor::adapt(leaves, self.host))
    }

    /// Takes the cache's guest, if that restores.
    fn adopt(&mut self, entry: &Entry) -> Result<(), Failure> {
        self.image = Image::of(entry, self.spec.memory_bytes)?;
        self.start(&Region::new().to("make the shared region")?).map(drop)
    }

    fn boot(&self, watch: &mut Watch) -> Result<Result<Guest, Exit>, Failure> {
        let vm = self.new_vm(&Region::new().to("make the shared region")?)?;
        boot::load(&vm, &self.spec)?;
        let rule = Lockstep::new(vm.vcpus.len());
        let mut guest = Guest::new(Turns::new(Vcpus::new(vm, None)?, Board::absent(), rule))?;
        Ok(match guest.run(false, watch)? {
            Exit::Hypercall(Bell::Ready) => Ok(guest),
            exit => Err(exit),
        })
    }

    fn save(&self, turns: &Turns, create: impl FnMut(&str) -> io::Result<File>) -> Result<Image, Error> {
        let mut own = Writer::default();
        own.put(&turns.board.address);
        own.put(&(turns.rule.current as u64));
        Image::save(&self.kvm, &turns.vcpus.vm, &turns.vcpus.serial.save(), &own.0, create)
    }
}

/// The board, and the vCPU that was running.
fn own_state(vm: &Vm, saved: &mut Reader) -> Result<(Board, usize), Error> {
    let (board, current) = (Board::at(&vm.ram, saved.take()?), saved.take::<u64>()? as usize);
    board.zip((current < vm.vcpus.len()).then_some(current)).ok_or(Error::StaleSnapshot)
}
