//! What the dynamic loader keeps in the program's memory: the loaded files, and their thread-local data.

use std::ops::Range;

use super::tracee::Tracee;

const PT_DYNAMIC: u32 = 2;
const DT_DEBUG: u64 = 21;
const HEADER_BYTES: usize = 56;
/// The program may have written over the lists that we walk.
const MOST: usize = 1024;

/// The kernel's auxiliary vector.
#[derive(Default)]
pub struct Auxiliary(pub Vec<u8>);

impl Auxiliary {
    pub fn get(&self, key: u64) -> u64 {
        self.0.chunks_exact(16).find(|entry| word(entry, 0) == key).map_or(0, |entry| word(entry, 8))
    }
}

fn word(bytes: &[u8], at: usize) -> u64 {
    bytes.get(at..).and_then(|rest| rest.first_chunk()).map_or(0, |word| u64::from_le_bytes(*word))
}

struct Segment {
    kind: u32,
    is_writable: bool,
    extent: Range<u64>,
}

pub struct Module {
    /// The address of its `link_map`, by which gdb knows it.
    pub entry: u64,
    pub bias: u64,
    pub dynamic: u64,
    pub path: String,
    segments: Vec<Segment>,
}

impl Module {
    /// Code and constants, which are the same at every moment.
    pub fn constant_parts(&self) -> impl Iterator<Item = Range<u64>> {
        let constant =
            self.segments.iter().filter(|segment| segment.kind == libc::PT_LOAD && !segment.is_writable);
        constant.map(|it| self.bias.wrapping_add(it.extent.start)..self.bias.wrapping_add(it.extent.end))
    }
}

fn segments(tracee: &mut Tracee, address: u64, count: u64) -> Vec<Segment> {
    let bytes = tracee.read(address, HEADER_BYTES * MOST.min(count as usize)).unwrap_or_default();
    let segment = |header: &[u8]| Segment {
        kind: word(header, 0) as u32,
        is_writable: word(header, 4) & u64::from(libc::PF_W) != 0,
        extent: word(header, 16)..word(header, 16).wrapping_add(word(header, 40)),
    };
    bytes.chunks_exact(HEADER_BYTES).map(segment).collect()
}

/// The program, and then its libraries. There are none before the loader has started, or without one.
pub fn modules(tracee: &mut Tracee, auxiliary: &Auxiliary) -> Vec<Module> {
    let headers = auxiliary.get(libc::AT_PHDR);
    let own = segments(tracee, headers, auxiliary.get(libc::AT_PHNUM));
    let mut next = first_entry(tracee, headers, &own).unwrap_or(0);
    let (mut own, mut modules) = (Some(own), Vec::new());
    while next != 0 && modules.len() < MOST {
        let fields = tracee.read(next, 32).unwrap_or_default();
        let (bias, name) = (word(&fields, 0), tracee.read(word(&fields, 8), 1024).unwrap_or_default());
        let segments = own.take().unwrap_or_else(|| {
            let header = tracee.read(bias, 64).unwrap_or_default();
            segments(tracee, bias.wrapping_add(word(&header, 32)), word(&header, 56) & 0xffff)
        });
        let path = String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()).into();
        modules.push(Module { entry: next, bias, dynamic: word(&fields, 16), path, segments });
        next = word(&fields, 24);
    }
    modules
}

fn first_entry(tracee: &mut Tracee, headers: u64, own: &[Segment]) -> Option<u64> {
    let start_of = |kind| own.iter().find(|segment| segment.kind == kind).map(|segment| segment.extent.start);
    let dynamic = headers.wrapping_sub(start_of(libc::PT_PHDR)?).wrapping_add(start_of(PT_DYNAMIC)?);
    let entries = tracee.read(dynamic, 2 * MOST).ok()?;
    let debug = entries.chunks_exact(16).find(|entry| word(entry, 0) == DT_DEBUG)?;
    tracee.word(word(debug, 8).wrapping_add(8))
}

/// Where the thread whose `fs` has this base keeps the thread-local data of the module at `entry`.
pub fn thread_block(tracee: &mut Tracee, modules: &[Module], entry: u64, fs_base: u64) -> Option<u64> {
    // Modules that have such data are numbered from 1 as they are loaded.
    let mut with_data =
        modules.iter().filter(|module| module.segments.iter().any(|it| it.kind == libc::PT_TLS));
    let number = with_data.position(|module| module.entry == entry)? as u64 + 1;
    let table = tracee.word(fs_base.wrapping_add(8))?;
    tracee.word(table.wrapping_add(16 * number)).filter(|&block| block != 0 && block != u64::MAX)
}
