//! Go's runtime seeds its scheduler and its maps with `rdtsc`, which software KVM cannot trap.
//!
//! So when a Go program starts there, we change that one instruction in its memory to `rdmsr`, which faults, and which
//! the guest's kernel answers with virtual time.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use object::{Object, ObjectSection, ObjectSegment};

use super::tracer::write_to;
use super::{Run, Stop, places};
use crate::toolchain::program::{self, Kind};

/// The code of `runtime.cputicks` and what is to replace its start: with `rdtscp`, with fences, and in older versions.
const REWRITES: [(&[u8], &[u8]); 3] = [
    (b"\x0f\x01\xf9\x48\xc1\xe2\x20\x48\x01\xd0", b"\x66\x0f\x32"),
    (b"\x0f\xae\xf0\x0f\xae\xe8\x0f\x31\xeb", b"\x0f\xae\xf0\x0f\xae\xe8\x0f\x32"),
    (b"\x0f\x31\x48\xc1\xe2\x20\x48\x01\xd0", b"\x0f\x32"),
];

/// For a thread that has just come from `execve`. It finds the code in the host's file of the same name.
pub fn rewrite(run: &mut Run, thread: u32) -> Result<(), Stop> {
    let name = run.executor.read_link(&format!("/proc/{thread}/exe"))?;
    let path = Path::new(OsStr::from_bytes(&name));
    let is_go = path.is_file() && program::classify(path).is_ok_and(|kind| kind == Kind::Go);
    let Some(sites) = is_go.then(|| sites(&std::fs::read(path).ok()?)).flatten() else { return Ok(()) };
    let (mappings, _) = places::mappings(&run.executor.read_text(&format!("/proc/{thread}/maps"))?);
    let Some(start) = mappings.get(&*String::from_utf8_lossy(&name)).map(|extent| extent.start) else {
        return Ok(());
    };
    for (offset, (old, new)) in sites {
        let address = start.wrapping_add(offset);
        if run.executor.read_memory(thread, address, old.len())? == old {
            write_to(run, thread, address, new)?;
        }
    }
    Ok(())
}

type Site = (u64, (&'static [u8], &'static [u8]));

/// Each by its distance from the program's first page.
pub fn sites(contents: &[u8]) -> Option<Vec<Site>> {
    let file = object::File::parse(contents).ok()?;
    let text = file.section_by_name(".text")?;
    let (start, code) =
        (text.address().wrapping_sub(file.segments().next()?.address() & !0xfff), text.data().ok()?);
    let site = |rewrite @ (old, _): (&'static [u8], _)| {
        Some((
            start.wrapping_add(code.windows(old.len()).position(|it| it[0] == old[0] && it == old)? as u64),
            rewrite,
        ))
    };
    Some(REWRITES.into_iter().filter_map(site).collect())
}
