//! Takes a job off the channel, and puts its files in place.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use irs_abi::message::ToAgent;
use irs_abi::paths;
use irs_abi::region::{LOCATION_VARIABLE, PATH_WIDTH};

use crate::layout;
use crate::link::{Incoming, Link};
use crate::machine;
use crate::process::Command;
use crate::share;
use crate::sys::{self, Context};
use crate::world::{World, descriptor_path};

const PRELOAD: &[u8] = b"LD_PRELOAD=";

#[derive(Default)]
pub struct Job {
    pub command: Command,
    pub wants_files: bool,
    pub is_traced: bool,
    /// Where the root is not ours, our own files are kept in memory instead.
    stand_ins: HashMap<PathBuf, File>,
}

pub fn receive(world: &World, link: &mut Link) -> io::Result<Job> {
    let mut job = Job::default();
    let mut arriving: Option<Arriving> = None;
    loop {
        let message = match link.receive()? {
            Some(Incoming::Job(message)) => message,
            Some(Incoming::Share(_)) => {
                job.command.has_shares = true;
                continue;
            }
            None => {
                link.wait(&mut [])?;
                continue;
            }
        };
        if !matches!(message, ToAgent::FileData { .. }) {
            arriving.take().map(Arriving::finish).transpose()?;
        }
        match message {
            ToAgent::Refresh { unix_ns, cpus, entropy } if machine::is_on() && !machine::is_in_lockstep() => {
                world.refresh(unix_ns, 1, entropy).and_then(|()| machine::show_cpus(cpus))?;
            }
            ToAgent::Refresh { unix_ns, cpus, entropy } => world.refresh(unix_ns, cpus, entropy)?,
            ToAgent::Directory { path } if world.has_own_root() => {
                unless_present(sys::make_directory(sys::path(path)), sys::path(path))?;
            }
            ToAgent::Symlink { path_and_target } if world.has_own_root() => {
                let mut parts = path_and_target.split(|&byte| byte == 0).map(sys::path);
                if let (Some(path), Some(target)) = (parts.next(), parts.next()) {
                    unless_present(symlink(target, path), path)?;
                }
            }
            ToAgent::File { mode, modified_ns, path } => {
                let path = sys::path(path).to_owned();
                let file = job.create(world, &path, mode as u32).context(Placing(&path))?;
                let modified = SystemTime::UNIX_EPOCH + Duration::from_nanos(modified_ns);
                arriving = file.map(|file| Arriving { file, path, modified });
            }
            ToAgent::FileData { bytes } => {
                if let Some(Arriving { file, path, .. }) = &mut arriving {
                    file.write_all(bytes).context(Placing(path))?;
                }
            }
            ToAgent::WorkingDirectory { wants_files, path } => {
                job.command.directory = sys::path(path).into();
                job.wants_files = wants_files != 0;
            }
            ToAgent::Trace {} => job.is_traced = true,
            ToAgent::Argument { bytes } => job.command.arguments.push(bytes.into()),
            ToAgent::Variable { bytes } => job.command.environment.push(bytes.into()),
            ToAgent::Start { one_output, path } => {
                job.command.one_output = one_output != 0;
                job.command.path = job.locate(sys::path(path));
                if machine::is_on() {
                    machine::provide_runtime();
                } else {
                    job.attach_runtime(world);
                }
                return Ok(job);
            }
            _ => {}
        }
    }
}

impl Job {
    /// Where the agent finds what the program writes under its working directory.
    pub fn written_directory(&self) -> PathBuf {
        let directory = &self.command.directory;
        if self.command.has_shares { share::in_upper_layer(directory) } else { directory.clone() }
    }

    /// `None` if the file is the host's own and already where it belongs.
    fn create(&mut self, world: &World, path: &Path, mode: u32) -> io::Result<Option<File>> {
        if world.has_own_root() {
            let create = || File::options().write(true).create_new(true).mode(mode).open(path);
            return match create() {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    fs::remove_file(path).and_then(|()| create())
                }
                result => result,
            }
            .map(Some);
        }
        if !path.starts_with(paths::OWN_DIRECTORY) {
            return Ok(None);
        }
        let file = sys::memory_file()?;
        // Kept read-only, since a file that is open for writing cannot be executed.
        self.stand_ins.insert(path.into(), File::open(descriptor_path(&file))?);
        Ok(Some(file))
    }

    fn locate(&self, path: &Path) -> PathBuf {
        self.stand_ins.get(path).map_or_else(|| path.into(), |file| descriptor_path(file).into())
    }

    fn attach_runtime(&mut self, world: &World) {
        let padded = |path: &str| format!("{path:/>PATH_WIDTH$}").into_bytes();
        let runtime = self.locate(paths::RUNTIME.as_ref());
        // Without it a run still repeats on this kernel.
        let _ = layout::even_out(&runtime);
        let mut preload = [PRELOAD, &padded(&runtime.to_string_lossy())].concat();
        let environment = &mut self.command.environment;
        if let Some(index) = environment.iter().position(|variable| variable.starts_with(PRELOAD)) {
            preload.push(b':');
            preload.extend(&environment.remove(index)[PRELOAD.len()..]);
        }
        let offset = format!("={:016x}", world.region_offset);
        let location =
            [LOCATION_VARIABLE.to_bytes(), offset.as_bytes(), &padded(&world.region_path())].concat();
        environment.extend([preload, location]);
    }
}

struct Arriving {
    file: File,
    path: PathBuf,
    modified: SystemTime,
}

impl Arriving {
    fn finish(self) -> io::Result<()> {
        self.file.set_modified(self.modified).context(Placing(&self.path))
    }
}

struct Placing<'a>(&'a Path);

impl std::fmt::Display for Placing<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "cannot put {} into the guest", self.0.display())
    }
}

fn unless_present(made: io::Result<()>, path: &Path) -> io::Result<()> {
    match made {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made.context(Placing(path)),
    }
}
