//! From a place in the runtime to the program's call, by the runtime's unwind tables.

use std::ops::Range;
use std::sync::LazyLock;

use gimli::{BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Register, RegisterRule};
use gimli::{UnwindContext, UnwindSection};
use irs_abi::debug::Stand;
use object::{Object, ObjectSection, ObjectSymbol};

use crate::embedded;

/// DWARF's numbers for the registers of a [`Stand`].
const COLUMNS: [u16; 8] = [16, 7, 6, 3, 12, 13, 14, 15];
const MOST_FRAMES: usize = 64;

/// Addresses here are relative to where the runtime is loaded.
struct Tables {
    code: Range<u64>,
    start_main: u64,
    bases: BaseAddresses,
    index: &'static [u8],
    frames: &'static [u8],
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| Tables::read().expect("the runtime has unwind tables"));

impl Tables {
    fn read() -> Option<Self> {
        let file = object::File::parse(embedded::RUNTIME).ok()?;
        let [code, index, frames] =
            [".text", ".eh_frame_hdr", ".eh_frame"].map(|name| file.section_by_name(name));
        let (code, index, frames) = (code?, index?, frames?);
        let start_main = file.dynamic_symbols().find(|symbol| symbol.name() == Ok("__libc_start_main"))?;
        Some(Self {
            code: code.address()..code.address() + code.size(),
            start_main: start_main.address(),
            bases: BaseAddresses::default().set_eh_frame_hdr(index.address()).set_eh_frame(frames.address()),
            index: index.data().ok()?,
            frames: frames.data().ok()?,
        })
    }

    fn caller(&self, at: u64, stand: Stand, read: &mut impl FnMut(u64) -> Option<u64>) -> Option<Stand> {
        let index = EhFrameHdr::new(self.index, LittleEndian).parse(&self.bases, 8).ok()?;
        let (frames, mut context) = (EhFrame::new(self.frames, LittleEndian), UnwindContext::new());
        let table = index.table()?;
        let row = table
            .unwind_info_for_address(&frames, &self.bases, &mut context, at, EhFrame::cie_from_offset)
            .ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        let top = stand[COLUMNS.iter().position(|&column| column == register.0)?].wrapping_add_signed(offset);
        let mut caller = stand;
        caller[1] = top;
        for (value, column) in caller.iter_mut().zip(COLUMNS) {
            if let Some(RegisterRule::Offset(offset)) = row.register(Register(column)) {
                *value = read(top.wrapping_add_signed(offset))?;
            }
        }
        Some(caller)
    }
}

/// The runtime, loaded at this address; at 0, it has not started yet.
#[derive(Clone, Copy)]
pub struct Runtime(pub u64);

impl Runtime {
    pub fn contains(self, pc: u64) -> bool {
        self.0 != 0 && TABLES.code.contains(&pc.wrapping_sub(self.0))
    }

    /// This one never returns, but calls its first argument.
    pub fn is_start_main(self, pc: u64) -> bool {
        pc.wrapping_sub(self.0) == TABLES.start_main
    }

    /// The innermost frame that is not the runtime's. `read` gives a word of the stack.
    pub fn leave(self, mut stand: Stand, mut read: impl FnMut(u64) -> Option<u64>) -> Option<Stand> {
        for depth in 0..MOST_FRAMES {
            if !self.contains(stand[0]) {
                return Some(stand);
            }
            // A return address may lie past the end of a function that never returns.
            stand = TABLES.caller(stand[0].wrapping_sub(self.0) - u64::from(depth > 0), stand, &mut read)?;
        }
        None
    }
}
