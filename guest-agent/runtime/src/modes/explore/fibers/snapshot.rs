//! Putting back the memory that an execution has written.
//!
//! All writable memory is closed to writes. The first write to a page faults, and the page is copied and opened for
//! good. Executions are much alike, so soon there are no more faults, and to put back is to copy those pages.
//!
//! The arenas are closed to reads too. So a guard page or an unmapping there costs no system call: it is only noted, and
//! a page that it covers stays closed.

use core::arch::asm;
use core::ops::Range;

use super::layout::Layout;
use crate::heap::{self, ARENAS};
use crate::os::sys::{self, PAGE};

pub const MOST_PAGES: usize = 1 << 13;
const MOST_CHANGES: usize = 1 << 12;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Unmapped,
    Forbidden,
    Read,
    Write,
}

#[derive(Clone, Copy)]
struct Page {
    address: usize,
    /// What the kernel allows now.
    access: Access,
    is_copied: bool,
    /// Whether the copy is all zeroes, as that of a stack is.
    is_blank: bool,
}

#[repr(C, align(4096))]
struct Contents([u8; PAGE]);

/// It lies in memory that is not put back. Zeroes are a valid one. Its methods write nowhere else, unless they say so.
pub struct Snapshot {
    layout: Option<&'static Layout>,
    /// The part of the first thread's arena that is still all zeroes.
    unused: Range<usize>,
    most_pages: usize,
    page_count: usize,
    change_count: usize,
    /// How much of the spare arena this execution has mapped.
    placed: usize,
    pages: [Page; MOST_PAGES],
    /// What this execution has done to its mappings, the latest last.
    changes: [(usize, usize, Access); MOST_CHANGES],
    copies: [Contents; MOST_PAGES],
}

impl Snapshot {
    /// Gives whether it could. The kernel may write to `always_open` at any moment.
    ///
    /// # Safety
    /// Faults must come to [`Self::open`], and this stack must not be in the layout.
    pub unsafe fn take(
        &mut self,
        layout: &'static Layout,
        unused: Range<usize>,
        always_open: usize,
        most_pages: usize,
    ) -> bool {
        (self.layout, self.unused, self.most_pages) = (Some(layout), unused, most_pages.min(MOST_PAGES));
        let spared = always_open / PAGE * PAGE;
        let close = |range: &Range<usize>| {
            let access = if ARENAS.contains(&range.start) { Access::Forbidden } else { Access::Read };
            let [low, high] = [spared, spared + PAGE].map(|edge| edge.clamp(range.start, range.end));
            [range.start..low, high..range.end]
                .into_iter()
                .all(|part| part.is_empty() || protect(part, access))
        };
        self.open(spared, true) && layout.writable.iter().all(close)
    }

    /// For a fault. Gives whether the access may be tried again.
    pub fn open(&mut self, address: usize, is_write: bool) -> bool {
        let address = address / PAGE * PAGE;
        let index = self.pages[..self.page_count].iter().position(|page| page.address == address);
        let closed = Page { address, access: Access::Forbidden, is_copied: false, is_blank: false };
        let mut page = index.map_or(closed, |index| self.pages[index]);
        let access = if is_write { Access::Write } else { Access::Read };
        let mut changes = self.changes[..self.change_count].iter();
        let allowed = changes.rfind(|it| (it.0..it.1).contains(&address)).map_or(Access::Write, |it| it.2);
        let is_ours = self.layout.is_some_and(|it| it.writable.iter().any(|range| range.contains(&address)));
        let index = index.unwrap_or(self.page_count);
        let may_open = is_ours && page.access < access && access <= allowed && index < self.most_pages;
        if !may_open || !protect(address..address + PAGE, access) {
            return false;
        }
        if is_write && !page.is_copied {
            // SAFETY: the page can be read now.
            unsafe { copy_page(address, (&raw mut self.copies[index]).addr()) };
            (page.is_copied, page.is_blank) =
                (true, self.copies[index].0.iter().fold(0, |all, byte| all | byte) == 0);
        }
        self.pages[index] = Page { access, ..page };
        self.page_count = self.page_count.max(index + 1);
        true
    }

    /// Gives whether it could.
    ///
    /// # Safety
    /// Nothing may rely on what has been written since the snapshot was taken.
    pub unsafe fn restore(&mut self) -> bool {
        (self.change_count, self.placed) = (0, 0);
        for (page, copy) in
            self.pages[..self.page_count].iter_mut().zip(&self.copies).filter(|it| it.0.is_copied)
        {
            if page.access != Access::Write && !protect(page.address..page.address + PAGE, Access::Write) {
                return false;
            }
            page.access = Access::Write;
            // SAFETY: passed on to the caller.
            unsafe {
                if page.is_blank {
                    clear_page(page.address)
                } else {
                    copy_page((&raw const *copy).addr(), page.address)
                }
            }
        }
        true
    }

    /// Stands in for `mprotect` and `munmap`. Gives whether it could.
    pub fn change(&mut self, range: Range<usize>, access: Access) -> bool {
        let Some(layout) = self.layout else { return false };
        let overlap = |start: usize, end: usize| end.min(range.end).saturating_sub(start.max(range.start));
        let covered =
            |ranges: &[Range<usize>]| ranges.iter().map(|it| overlap(it.start, it.end)).sum::<usize>();
        let guards = if access == Access::Unmapped { covered(&layout.inaccessible) } else { 0 };
        let mut changes = self.changes[..self.change_count].iter();
        if overlap(ARENAS.start, ARENAS.end) != range.len()
            || covered(&layout.writable) + guards != range.len()
            || changes.any(|it| it.2 == Access::Unmapped && overlap(it.0, it.1) != 0)
            || self.change_count == MOST_CHANGES
        {
            return false;
        }
        self.changes[self.change_count] = (range.start, range.end, access);
        self.change_count += 1;
        let pages = self.pages[..self.page_count].iter_mut();
        pages.filter(|page| range.contains(&page.address) && page.access > access.max(Access::Forbidden)).all(
            |page| {
                page.access = access.max(Access::Forbidden);
                protect(page.address..page.address + PAGE, access)
            },
        )
    }

    /// Room for a mapping whose place the kernel would choose. No thread has the number 0.
    pub fn place(&mut self, length: usize) -> Option<usize> {
        let (spare, start) = (heap::arena(0), self.placed);
        self.placed = start.checked_add(length).filter(|&end| end <= spare.len())?;
        Some(spare.start + start)
    }

    /// Gives whether it could, which it can where the snapshot has zeroes.
    ///
    /// # Safety
    /// Nothing may rely on what is in `range`.
    pub unsafe fn fill_with_zeroes(&mut self, range: Range<usize>) -> bool {
        let first = heap::arena(1);
        let unused = [ARENAS.start..first.start, self.unused.clone(), first.end..ARENAS.end];
        let is_within = |it: &Range<usize>| it.start <= range.start && range.end <= it.end;
        let is_mapped = self.layout.is_some_and(|layout| layout.writable.iter().any(is_within));
        let mut written =
            self.pages[..self.page_count].iter().filter(|it| it.is_copied && range.contains(&it.address));
        is_mapped
            && unused.iter().any(is_within)
            && written.all(|page| {
                // SAFETY: passed on to the caller.
                let clear = || unsafe { clear_page(page.address) };
                (page.access == Access::Write).then(clear).is_some()
            })
    }
}

fn protect(range: Range<usize>, access: Access) -> bool {
    let protection = match access {
        Access::Unmapped | Access::Forbidden => libc::PROT_NONE,
        Access::Read => libc::PROT_READ,
        Access::Write => libc::PROT_READ | libc::PROT_WRITE,
    };
    // SAFETY: an access that this forbids comes to `open`.
    unsafe { sys::call_kernel(libc::SYS_mprotect, [range.start, range.len(), protection as usize]) == 0 }
}

/// libc's copy goes by data that may be half restored, and string instructions are slow under emulation.
unsafe fn copy_page(from: usize, to: usize) {
    // SAFETY: the caller gives two pages.
    unsafe {
        asm!(
            "2:",
            ".set .Lirs_offset, 0",
            ".rept 32",
            "movaps xmm0, [{from} + .Lirs_offset]",
            "movaps [{to} + .Lirs_offset], xmm0",
            ".set .Lirs_offset, .Lirs_offset + 16",
            ".endr",
            "add {from}, 512",
            "add {to}, 512",
            "test {to}, 4095",
            "jnz 2b",
            from = inout(reg) from => _,
            to = inout(reg) to => _,
            out("xmm0") _,
            options(nostack),
        );
    }
}

unsafe fn clear_page(page: usize) {
    // SAFETY: the caller gives a page.
    unsafe {
        asm!(
            "xorps xmm0, xmm0",
            "2:",
            ".set .Lirs_offset, 0",
            ".rept 32",
            "movaps [{page} + .Lirs_offset], xmm0",
            ".set .Lirs_offset, .Lirs_offset + 16",
            ".endr",
            "add {page}, 512",
            "test {page}, 4095",
            "jnz 2b",
            page = inout(reg) page => _,
            out("xmm0") _,
            options(nostack),
        );
    }
}
