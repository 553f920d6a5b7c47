//! Which of the process's memory an execution could change.

use alloc::vec::Vec;
use core::ops::Range;

use crate::heap::ARENAS;
use crate::os::sys::{self, File, PAGE};

/// The first thread's stack may grow to this, less a margin within which the kernel is to judge.
const LARGEST_STACK: usize = 8 << 20;
const STACK_MARGIN: usize = 64 << 10;

#[derive(Default)]
pub struct Layout {
    /// Private memory. No range lies both inside and outside the arenas.
    pub writable: Vec<Range<usize>>,
    pub inaccessible: Vec<Range<usize>>,
    /// How many bytes may be written that other processes see.
    pub shared_bytes: usize,
    has_writable_code: bool,
    stack: Range<usize>,
}

impl Layout {
    /// `None` if the memory is of a kind that cannot be put back.
    pub fn read() -> Option<Self> {
        let mut layout = Self::default();
        for line in str::from_utf8(&read_file(c"/proc/self/maps")?).ok()?.lines() {
            let mut fields = line.split(' ');
            let (start, end) = fields.next()?.split_once('-')?;
            let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
            if line.ends_with(" [stack]") {
                layout.stack = range.clone();
            }
            match fields.next()?.as_bytes() {
                [_, b'w', _, b's'] => layout.shared_bytes += range.len(),
                b"rw-p" => layout.add_writable(range),
                [_, b'w', ..] => layout.has_writable_code = true,
                b"---p" => layout.inaccessible.push(range),
                _ => {}
            }
        }
        (!layout.has_writable_code && !layout.stack.is_empty()).then_some(layout)
    }

    fn add_writable(&mut self, range: Range<usize>) {
        let [low, high] = [ARENAS.start, ARENAS.end].map(|edge| edge.clamp(range.start, range.end));
        let parts = [range.start..low, low..high, high..range.end];
        self.writable.extend(parts.into_iter().filter(|part| !part.is_empty()));
    }

    /// The kernel would add pages to the first thread's stack unseen. So it gets its room now.
    pub fn fix_stack(&mut self) -> Option<()> {
        let mut limit = [0_usize; 2];
        // SAFETY: the kernel writes two words.
        unsafe { sys::call(libc::SYS_getrlimit, [libc::RLIMIT_STACK as usize, limit.as_mut_ptr().addr()]) };
        let size = limit[0].min(LARGEST_STACK).checked_sub(STACK_MARGIN)? / PAGE * PAGE;
        let room = Some(self.stack.end - size..self.stack.start).filter(|room| !room.is_empty())?;
        sys::reserve(Some(room.start), room.len())?;
        self.writable.push(room);
        Some(())
    }
}

/// The bytes of memory that are the process's own, and no file's.
pub fn resident_bytes() -> Option<usize> {
    let text = read_file(c"/proc/self/statm")?;
    let mut pages = str::from_utf8(&text).ok()?.split(' ').skip(1).map(|field| field.parse::<usize>().ok());
    Some(pages.next()??.checked_sub(pages.next()??)? * PAGE)
}

fn read_file(path: &core::ffi::CStr) -> Option<Vec<u8>> {
    let (file, mut text, mut buffer) = (File::open(path, libc::O_RDONLY)?, Vec::new(), [0; 2048]);
    while let piece @ [_, ..] = file.read(&mut buffer) {
        text.extend_from_slice(piece);
    }
    Some(text)
}
