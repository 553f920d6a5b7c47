//! QEMU as the deterministic machine: one vCPU, whose clock is its count of instructions.
//!
//! That repeats only as long as the vCPU never halts and is never told anything at a moment of the host's choosing.
//! So all that leaves the guest is a write that blocks, and nothing enters it but through the region, during a
//! hypercall.

mod guest;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use irs_abi::bell::BELL_PORT;
use irs_abi::machine::{DOOR_PORTS, SNAPSHOT_ADDRESS, VARIABLE};

pub use self::guest::Guest;
use super::Error;
use super::command::{self, Arguments, Origin};
use super::snapshot::{RAM, STATE, forget_region_address, publish};
use crate::cache::Key;
use crate::cache::snapshot::{self, Lookup, Store};
use crate::error::Failure;
use crate::machine::Spec;
use crate::machine::repeating::{Exit, Watch};
use crate::memory_file;
use crate::region::Region;

/// An instruction takes one nanosecond.
const MACHINE: &str = "-accel tcg,thread=single -smp 1 -icount shift=0,sleep=off,align=off \
    -cpu max,la57=off -rtc base=2030-01-01T00:00:00,clock=vm";

/// The HPET is the only timer, so that the agent can skip idle time, and the CPU's speed is not measured.
const KERNEL_ARGUMENTS: &str = "idle=poll clocksource=hpet nolapic_timer iomem=relaxed tsc_early_khz=1000000 \
    rcupdate.rcu_cpu_stall_suppress=1";

fn hardware(spec: &Spec) -> String {
    let ports = [("bell", BELL_PORT), ("door0", DOOR_PORTS[0]), ("door1", DOOR_PORTS[1])];
    let ports =
        ports.map(|(name, port)| format!("-device isa-debugcon,iobase={port:#x},chardev={name}")).join(" ");
    format!("{} {MACHINE} {ports} -chardev null,id=alerts -m {}B", command::BOARD, spec.memory_bytes)
}

fn kernel_arguments(spec: &Spec) -> String {
    format!("{KERNEL_ARGUMENTS} {VARIABLE}=1 {}", command::kernel_arguments(spec))
}

/// A guest that has booted, from which any number of runs can start.
pub struct Snapshot {
    program: PathBuf,
    hardware: String,
    memory_bytes: u64,
    ram: File,
    state: File,
    /// QEMU's own words.
    pub version: String,
}

impl Snapshot {
    /// From the cache, or else by booting. A boot that ends early gives what ended it.
    pub fn obtain(spec: &Spec, watch: &mut Watch) -> Result<Result<Self, Exit>, Failure> {
        let program = super::locate()?;
        if !spec.snapshot {
            return Self::boot(program, spec, watch);
        }
        let key =
            Key::new("machine").file(&program).and_then(|key| key.file(&spec.kernel)).map_err(Error::Io)?;
        let key = key.bytes(hardware(spec)).bytes(kernel_arguments(spec)).bytes(&spec.initramfs);
        let mut found = snapshot::lookup(&key);
        if let Lookup::Found(entry) = &found {
            let open = || {
                let version = String::from_utf8_lossy(&entry.read(VERSION)?).into();
                let (ram, state) = (entry.file(RAM)?.try_clone()?, entry.file(STATE)?.try_clone()?);
                let (hardware, memory_bytes) = (hardware(spec), spec.memory_bytes);
                io::Result::Ok(Self { program: program.clone(), hardware, memory_bytes, ram, state, version })
            };
            if let Ok(snapshot) = open() {
                return Ok(Ok(snapshot));
            }
            Store::of_user()?.discard(&key);
            found = snapshot::lookup(&key);
        }
        let booted = Self::boot(program, spec, watch)?;
        if let (Ok(snapshot), Lookup::Missing(mut draft)) = (&booted, found) {
            // Without a place in the cache this run still has its guest.
            let _ = (draft.create(VERSION))
                .and_then(|mut file| file.write_all(snapshot.version.as_bytes()))
                .and_then(|()| publish(draft, &snapshot.ram, &snapshot.state));
        }
        Ok(booted)
    }

    fn boot(program: PathBuf, spec: &Spec, watch: &mut Watch) -> Result<Result<Self, Exit>, Failure> {
        // In memory first, because a full disk under a mapped file would crash QEMU.
        let ram = memory_file::holding(RAM, &[]).map_err(Error::Io)?;
        ram.set_len(spec.memory_bytes).map_err(Error::Io)?;
        let origin = Origin::boot(spec, Some(&ram))?;
        let saved = save_when_ready(&program, spec, &origin, watch);
        drop(origin);
        let (hardware, memory_bytes) = (hardware(spec), spec.memory_bytes);
        Ok(saved?.map(|(state, version)| Self { program, hardware, memory_bytes, ram, state, version }))
    }

    /// The kernel kills the guest when the calling thread ends. `seed` is RDRAND's, whose state is not in a snapshot.
    pub fn start(&self, region: &Region, seed: u64) -> Result<Guest, Failure> {
        let origin = Origin::Snapshot { ram: &self.ram };
        let arguments =
            Arguments::for_hardware(&self.hardware, "", self.memory_bytes, &origin, region.as_fd());
        let mut guest = Guest::launch(&self.program, arguments, seed)?;
        // A position of its own, as other guests may be reading the same file.
        let state = File::open(format!("/proc/self/fd/{}", self.state.as_raw_fd()));
        match state.and_then(|state| guest.qmp.restore(&state)) {
            Ok(()) => Ok(guest),
            Err(error) => Err(guest.blame(error)),
        }
    }
}

const VERSION: &str = "version";

/// A snapshot must be taken at one certain instruction, and only a breakpoint stops the guest there.
fn save_when_ready(
    program: &Path,
    spec: &Spec,
    origin: &Origin,
    watch: &mut Watch,
) -> Result<Result<(File, String), Exit>, Failure> {
    let region = Region::new().map_err(Error::Io)?;
    let (stub, far_stub) = UnixStream::pair().map_err(Error::Io)?;
    let mut arguments = Arguments::for_hardware(
        &hardware(spec),
        &kernel_arguments(spec),
        spec.memory_bytes,
        origin,
        region.as_fd(),
    );
    arguments.socket("gdb", far_stub.as_fd());
    arguments.words.extend(["-S", "-gdb", "chardev:gdb"].map(Into::into));
    let mut guest = Guest::launch(program, arguments, 0)?;
    let mut save = || {
        stub.set_nonblocking(true)?;
        // Somebody else may have started the guest, and the stub takes no packet until a Ctrl-C has stopped it.
        let (packet, mut replies) = (format!("Z0,{SNAPSHOT_ADDRESS:x},1"), Vec::<u8>::new());
        while !replies.windows(3).any(|reply| reply == b"$OK") {
            write!(&stub, "+\x03{}", crate::gdb::wire::frame(&packet))?;
            if let Some(exit) = guest.wait_briefly(watch)? {
                return Ok(Err(exit));
            }
            let _ = (&stub).read_to_end(&mut replies);
        }
        guest.qmp.resume()?;
        while !guest.qmp.is_at_breakpoint()? {
            if let Some(exit) = guest.wait_briefly(watch)? {
                return Ok(Err(exit));
            }
        }
        let state = memory_file::holding(STATE, &[])?;
        guest
            .qmp
            .save(&state)
            .and_then(|()| forget_region_address(&state))
            .and_then(|()| mark_running(&state))?;
        Ok(Ok((state, guest.version.clone())))
    };
    save().map_err(|error| guest.blame(error))
}

/// The stream says that the guest stood at a breakpoint, and not every QEMU can resume from that.
fn mark_running(state: &File) -> io::Result<()> {
    const SECTION: &[u8] = b"\x0bglobalstate";
    const RUNNING: &[u8] = b"\0\0\0\x08running\0";
    let mut stream = vec![0; state.metadata()?.len() as usize];
    state.read_exact_at(&mut stream, 0)?;
    let start =
        stream.windows(SECTION.len()).rposition(|name| name == SECTION).ok_or(io::ErrorKind::InvalidData)?;
    // The section's instance and version come first.
    state.write_all_at(RUNNING, (start + SECTION.len() + 8) as u64)
}
