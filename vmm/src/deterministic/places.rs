//! Where a stopped task is, in the words of its source.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::path::{Path, PathBuf};

use gimli::{
    BaseAddresses, CfaRule, EhFrame, LittleEndian, Register, RegisterRule, UnwindContext, UnwindSection,
};
use irs_abi::paths;
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SymbolKind};

use super::tracer::Tracer;
use super::{Run, Stop};
use crate::embedded;
use crate::monitor::symbols::Symbols;
use crate::trace_file::printable;

const MOST_FRAMES: usize = 32;
const PAGE: usize = 4096;
/// For the instruction, stack and frame pointers and `rbx`: DWARF's number, and the word of the kernel's registers.
const REGISTERS: [(u16, usize); 4] = [(16, 16), (7, 19), (6, 4), (3, 5)];

/// The system calls in which a task can wait for ever.
const WAITS: [(&[i64], &str); 16] = [
    (&[libc::SYS_futex, libc::SYS_futex_waitv], "futex"),
    (&[libc::SYS_wait4, libc::SYS_waitid], "wait"),
    (&[libc::SYS_read, libc::SYS_readv], "read"),
    (&[libc::SYS_write, libc::SYS_writev], "write"),
    (&[libc::SYS_recvfrom, libc::SYS_recvmsg], "recv"),
    (&[libc::SYS_sendto, libc::SYS_sendmsg], "send"),
    (&[libc::SYS_accept, libc::SYS_accept4], "accept"),
    (&[libc::SYS_poll, libc::SYS_ppoll], "poll"),
    (&[libc::SYS_select, libc::SYS_pselect6], "select"),
    (&[libc::SYS_epoll_wait, libc::SYS_epoll_pwait, libc::SYS_epoll_pwait2], "epoll_wait"),
    (&[libc::SYS_open, libc::SYS_openat], "open"),
    (&[libc::SYS_flock, libc::SYS_fcntl], "a file lock"),
    (&[libc::SYS_pause], "pause"),
    (&[libc::SYS_rt_sigsuspend], "sigsuspend"),
    (&[libc::SYS_rt_sigtimedwait], "sigwait"),
    (&[libc::SYS_nanosleep, libc::SYS_clock_nanosleep], "sleep"),
];

type Frame = [u64; REGISTERS.len()];

/// A file that the process has mapped, and of which the host has the same at the same path.
struct Module {
    path: PathBuf,
    extent: Range<u64>,
    bias: u64,
    contents: Vec<u8>,
}

/// The code of one process.
pub struct Places {
    modules: Vec<Module>,
    symbols: Symbols,
    /// All named mappings, for an address that is in none of the modules.
    mappings: BTreeMap<String, Range<u64>>,
}

impl Places {
    pub fn of(run: &mut Run, tracer: &Tracer) -> Result<Self, Stop> {
        let (mappings, has_code) = mappings(&String::from_utf8_lossy(&tracer.read_file(run, "maps")?));
        let mut modules = Vec::new();
        for path in has_code {
            let extent = mappings[&path].clone();
            let start = tracer.read(run, extent.start, PAGE)?;
            modules.extend(Module::load(path.into(), extent, &start));
        }
        let symbols =
            Symbols::of_files(modules.iter().map(|it| (it.path.clone(), it.bias, it.extent.clone())));
        Ok(Self { modules, symbols, mappings })
    }

    /// As in `queue.c:31, in write`.
    pub fn place(&self, run: &mut Run, tracer: &Tracer, thread: u32) -> Result<Option<String>, Stop> {
        let Some(registers) = tracer.registers(run, thread)? else { return Ok(None) };
        let mut frame = REGISTERS.map(|(_, word)| u64::from_le_bytes(registers.as_chunks().0[word]));
        // From here on every frame is like a return address, which is one past its instruction.
        frame[0] = frame[0].wrapping_add(1);
        let mut frames = vec![frame[0]];
        while frames.len() < MOST_FRAMES {
            let mut read =
                |address| Ok(tracer.read(run, address, 8)?.try_into().ok().map(u64::from_le_bytes));
            let Some(caller) = self.caller(frame, &mut read)? else { break };
            frames.push(caller[0]);
            frame = caller;
        }
        // A task that is preempted in a hook is at the access that has the hook.
        let is_ours = |at: &u64| {
            self.module_at(at.wrapping_sub(1)).is_some_and(|it| it.path == Path::new(paths::RUNTIME))
        };
        let frames = &frames[frames.iter().position(|at| !is_ours(at)).unwrap_or(0)..];
        let at = frames[0].wrapping_sub(1);
        let place = self.symbols.place(frames).unwrap_or_else(|| {
            let mapping = self.mappings.iter().find(|(_, extent)| extent.contains(&at));
            mapping.map_or(format!("{at:#x}"), |(name, extent)| {
                printable(&format!("{name}+{:#x}", at - extent.start))
            })
        });
        let function =
            frames.iter().find_map(|&at| self.module_at(at.wrapping_sub(1))?.function(at.wrapping_sub(1)));
        Ok(Some(function.map_or(place.clone(), |function| format!("{place}, in {function}"))))
    }

    /// `base` is where the dynamic loader lies. A static program has a part of it built in.
    pub fn is_in_loader(&self, address: u64, base: u64) -> bool {
        let function =
            self.module_at(address).and_then(|module| module.function(address)).unwrap_or_default();
        self.mappings.values().any(|extent| extent.start == base && extent.contains(&address))
            || ["_dl_", "dl_"].iter().any(|prefix| function.starts_with(prefix))
    }

    fn module_at(&self, address: u64) -> Option<&Module> {
        self.modules.iter().find(|module| module.extent.contains(&address))
    }

    /// By the unwind tables, or else by the frame pointer, which Go and most compilers at run time keep.
    fn caller(
        &self,
        frame: Frame,
        read: &mut dyn FnMut(u64) -> Result<Option<u64>, Stop>,
    ) -> Result<Option<Frame>, Stop> {
        let at = frame[0].wrapping_sub(1);
        let by_pointer = (frame[2].wrapping_add(16), [Some(-8), None, Some(-16), None]);
        let (top, saved) = self.module_at(at).and_then(|module| module.rule(at, frame)).unwrap_or(by_pointer);
        let mut caller = [0, top, frame[2], frame[3]];
        for (register, offset) in caller.iter_mut().zip(saved) {
            if let Some(offset) = offset {
                *register = read(top.wrapping_add_signed(offset))?.unwrap_or(0);
            }
        }
        Ok((caller[0] != 0 && top > frame[1]).then_some(caller))
    }
}

impl Module {
    /// `start` is the mapping's first page. The guest may have built another file of that name.
    fn load(path: PathBuf, extent: Range<u64>, start: &[u8]) -> Option<Self> {
        let contents = match path == Path::new(paths::RUNTIME) {
            true => embedded::RUNTIME.into(),
            false => path.is_file().then(|| std::fs::read(&path).ok())??,
        };
        let is_same = !start.is_empty() && contents.iter().zip(start).all(|(ours, theirs)| ours == theirs);
        let first = object::File::parse(&contents[..]).ok().filter(|_| is_same)?.segments().next()?.address();
        Some(Self { path, bias: extent.start.wrapping_sub(first & !(PAGE as u64 - 1)), extent, contents })
    }

    /// The top of the frame, and where under it each register has been saved.
    fn rule(&self, at: u64, frame: Frame) -> Option<(u64, [Option<i64>; REGISTERS.len()])> {
        let file = object::File::parse(&self.contents[..]).ok()?;
        let section = file.section_by_name(".eh_frame")?;
        let (tables, mut context) = (EhFrame::new(section.data().ok()?, LittleEndian), UnwindContext::new());
        let (bases, at) =
            (BaseAddresses::default().set_eh_frame(section.address()), at.wrapping_sub(self.bias));
        let row = tables.unwind_info_for_address(&bases, &mut context, at, EhFrame::cie_from_offset).ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        let base = frame[REGISTERS.iter().position(|&(column, _)| column == register.0)?];
        let saved = REGISTERS.map(|(column, _)| match row.register(Register(column)) {
            Some(RegisterRule::Offset(offset)) => Some(offset),
            _ => None,
        });
        Some((base.wrapping_add_signed(offset), saved))
    }

    fn function(&self, at: u64) -> Option<String> {
        let (file, at) = (object::File::parse(&self.contents[..]).ok()?, at.wrapping_sub(self.bias));
        let around = file.symbols().chain(file.dynamic_symbols()).filter(|symbol| {
            symbol.kind() == SymbolKind::Text
                && at.checked_sub(symbol.address()).is_some_and(|at| at < symbol.size())
        });
        // Of several names for one function, the shortest is the one that people use.
        let name = around.filter_map(|symbol| symbol.name().ok()).min_by_key(|name| name.len())?;
        let is_mangled = name.starts_with("_Z") || name.starts_with("_R");
        Some(printable(&if is_mangled { addr2line::demangle_auto(name.into(), None) } else { name.into() }))
    }
}

/// The extent of each file in the text of `/proc/PID/maps`, and those that have code.
pub fn mappings(text: &str) -> (BTreeMap<String, Range<u64>>, Vec<String>) {
    let (mut extents, mut has_code) = (BTreeMap::<String, Range<u64>>::new(), Vec::<String>::new());
    for line in text.lines() {
        let parse = || {
            let [range, access, _, _, _, name] = line.splitn(6, ' ').collect::<Vec<_>>().try_into().ok()?;
            let [start, end] =
                <[_; 2]>::from(range.split_once('-')?).map(|it| u64::from_str_radix(it, 16).ok());
            Some((
                start?..end?,
                access.contains('x'),
                Some(name.trim_start()).filter(|name| !name.is_empty())?,
            ))
        };
        if let Some((range, is_code, name)) = parse() {
            let extent = extents.entry(name.into()).or_insert(range.clone());
            extent.end = range.end;
            if is_code && name.starts_with('/') && !has_code.iter().any(|other| other == name) {
                has_code.push(name.into());
            }
        }
    }
    (extents, has_code)
}

/// A line for each task that says what it waits in, or where it runs. The run must be frozen.
pub fn activities(run: &mut Run, tracer: &mut Tracer, limit: usize) -> Result<Vec<String>, Stop> {
    let (focus, mut lines, mut places) = (tracer.process, Vec::new(), BTreeMap::new());
    for task in run.tasks.living().into_iter().take(limit) {
        let (thread, who) = (run.tasks[task].thread, run.tasks[task].to_string());
        tracer.process = run.tasks[task].process;
        let places = match places.entry(tracer.process) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(Places::of(run, tracer)?),
        };
        let verb = match tracer.blocking_call_of(run, thread)? {
            None => "is".into(),
            Some(call) => match WAITS.iter().find(|(calls, _)| calls.contains(&call)) {
                Some((_, name)) => format!("waits in {name}"),
                None => format!("waits in system call {call}"),
            },
        };
        lines.push(match places.place(run, tracer, thread)? {
            Some(place) => format!("{who} {verb} at {place}"),
            None => format!("{who} cannot be stopped to see where it is"),
        });
    }
    tracer.process = focus;
    let more = run.tasks.living_count().saturating_sub(limit);
    lines.extend((more > 0).then(|| format!("and {more} more")));
    Ok(lines)
}
