//! All that a run was given besides its plan and input, so that a replay can say what differs.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use irs_trace::machine::{Given, Recording};

use super::Machine;
use super::backend::{Accel, KVM};
use crate::error::Failure;
use crate::job::files::{Node, cannot_copy};
use crate::share::{self, Served};
use crate::trace_file::printable;

const DIGEST_DIGITS: usize = 32;
/// A shared file that was read, and one that was only looked at or for.
const SHARED: [&str; 2] = ["shared-entry", "shared-file"];
/// With other values of these it is another job, which is not worth starting.
const OF_THE_JOB: [&str; 6] = ["argument", "variable", "directory", "file", "link", SHARED[1]];

/// The recorded times of modification of copied files. A new checkout has others, and is the same job.
#[derive(Default)]
pub struct Times(HashMap<PathBuf, u64>);

impl Times {
    pub fn recorded_in(recording: &Recording) -> Self {
        let time = |given: &Given| {
            Some((path(&given.name).into(), str::from_utf8(&given.value).ok()?.parse().ok()?))
        };
        Self(recording.given("modified").filter_map(time).collect())
    }

    pub(super) fn of(&self, path: &Path, own: u64) -> u64 {
        self.0.get(path).copied().unwrap_or(own)
    }
}

/// The back end that made the recording.
pub fn accel_of(recording: &Recording) -> Accel {
    if recording.given("machine").any(|given| given.name == KVM.as_bytes()) {
        Accel::Kvm
    } else {
        Accel::Qemu
    }
}

fn given(kind: &str, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Given {
    Given {
        kind: kind.into(),
        name: name.as_ref().as_bytes().into(),
        value: value.as_ref().as_bytes().into(),
    }
}

fn path(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

fn digest(contents: impl io::Read) -> io::Result<String> {
    Ok(blake3::Hasher::new().update_reader(contents)?.finalize().to_hex()[..DIGEST_DIGITS].into())
}

/// All but the shared files, which are known only after the run.
pub fn of(machine: &Machine) -> Result<Vec<Given>, Failure> {
    let Machine { job, spec, snapshot, times, .. } = machine;
    let kernel = File::open(&spec.kernel).and_then(digest).map_err(cannot_copy(&spec.kernel))?;
    let (backend, identity) = snapshot.identity();
    let mut all = vec![
        given("machine", "irs-vmm", env!("CARGO_PKG_VERSION")),
        given("machine", backend, identity),
        given("machine", "the kernel", kernel),
        given("machine", "the agent, C library and initrd", digest(&spec.initramfs[..]).unwrap_or_default()),
        given("machine", "--cmdline", &spec.cmdline),
        given("machine", "--memory", format!("{}M", spec.memory_bytes >> 20)),
        given("directory", "", &job.directory),
    ];
    all.extend(
        (0..).zip(&job.arguments).map(|(index, word): (u32, _)| given("argument", index.to_string(), word)),
    );
    all.extend(job.environment.iter().map(|(name, value)| given("variable", name, value)));
    for (path, node) in job.files.entries() {
        match node {
            Node::Directory => all.push(given("folder", path, "")),
            Node::Symlink(target) => all.push(given("link", path, target)),
            Node::File { contents, mode, modified_ns } => {
                let digest = contents.open().and_then(digest).map_err(cannot_copy(path))?;
                all.push(given("file", path, format!("{digest} {mode:o}")));
                all.push(given("modified", path, times.of(path, *modified_ns).to_string()));
            }
        }
    }
    Ok(all)
}

pub fn shared(server: &share::Server) -> Result<Vec<Given>, Failure> {
    let as_given = |served: &Served| given(SHARED[usize::from(served.whole)], &served.path, &served.digest);
    Ok(server.record()?.iter().map(as_given).collect())
}

/// How what a machine has been given differs from a recording's.
#[derive(Default)]
pub struct Differences {
    pub lines: Vec<String>,
    /// Otherwise the replay may still agree with the recording, and the checksum decides.
    pub is_another_job: bool,
}

pub fn differences(recording: &Recording, machine: &Machine) -> Result<Differences, Failure> {
    let (now, mut found) = (of(machine)?, Differences::default());
    let mut pairs = BTreeMap::<_, [Option<&[u8]>; 2]>::new();
    for (side, all) in [&recording.given, &now].into_iter().enumerate() {
        for Given { kind, name, value } in all.iter().filter(|given| !SHARED.contains(&&*given.kind)) {
            pairs.entry((&**kind, &**name)).or_default()[side] = Some(value);
        }
    }
    for ((kind, name), [then, now]) in
        pairs.into_iter().filter(|((kind, _), [a, b])| a != b && *kind != "modified")
    {
        found.add(kind, describe(kind, &text(name), then, now));
    }
    for (whole, kind) in [true, false].map(|whole| (whole, SHARED[usize::from(whole)])) {
        let served =
            |given: &Given| Served { path: path(&given.name).into(), whole, digest: text(&given.value) };
        let record: Vec<_> = recording.given(kind).map(served).collect();
        if let Some(path) = machine.share_server().first_difference(&record) {
            found.add(
                kind,
                format!("{} has changed, or is not shared as it was", text(path.as_os_str().as_bytes())),
            );
        }
    }
    Ok(found)
}

impl Differences {
    fn add(&mut self, kind: &str, line: String) {
        self.is_another_job |= OF_THE_JOB.contains(&kind);
        self.lines.push(line);
    }
}

fn describe(kind: &str, name: &str, then: Option<&[u8]>, now: Option<&[u8]>) -> String {
    let subject = match kind {
        "argument" | "variable" => format!("{kind} {name}"),
        "directory" => "the working directory".into(),
        _ => name.into(),
    };
    match (then.map(text), now.map(text)) {
        (None, _) => format!("{subject} was not given to the recorded run"),
        (_, None) => format!("{subject} was given to the recorded run, and is missing"),
        _ if kind == "file" => format!("{subject} has changed"),
        (Some(then), Some(now)) => format!("{subject} was `{then}`, and is `{now}`"),
    }
}

fn text(bytes: &[u8]) -> String {
    printable(&String::from_utf8_lossy(bytes))
}
