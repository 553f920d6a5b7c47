//! Places in a trace's text.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

/// Where something stands in the text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// From 1.
    pub line: u32,
    /// From 1, in characters.
    pub column: u32,
    /// In bytes.
    pub span: Range<usize>,
}

impl Origin {
    pub(crate) fn in_text(text: &str, span: Span) -> Self {
        let (lines, start) = line_starts(&text[..span.start as usize], text)
            .fold((1, 0), |(lines, _), start| (lines + 1, start as usize));
        let column = text[start..span.start as usize].chars().count() as u32 + 1;
        Self { line: lines, column, span: span.range() }
    }
}

/// A range of bytes, small enough to keep for each constraint.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// Texts are refused above `MAX_BYTES`, so the offsets fit.
    pub fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }

    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Turns spans into lines and columns after the text is gone.
#[derive(Clone, Debug)]
pub(crate) struct LineIndex {
    starts: Vec<u32>,
    /// The offsets of bytes that continue a character, and so take no column.
    continuations: Vec<u32>,
}

impl LineIndex {
    pub fn new(text: &str) -> Self {
        let mut index = Self { starts: vec![0], continuations: Vec::new() };
        index.starts.extend(line_starts(text, text));
        if !text.is_ascii() {
            let inside = (0..text.len()).filter(|&offset| !text.is_char_boundary(offset));
            index.continuations.extend(inside.map(|offset| offset as u32));
        }
        index
    }

    pub fn locate(&self, span: Span) -> Origin {
        let line = self.starts.partition_point(|&start| start <= span.start);
        let characters_before =
            |offset: u32| offset - self.continuations.partition_point(|&byte| byte < offset) as u32;
        let column = characters_before(span.start) - characters_before(self.starts[line - 1]) + 1;
        Origin { line: line as u32, column, span: span.range() }
    }
}

/// The offset after each LF, CRLF or lone CR in `prefix`, with which `text` starts.
fn line_starts(prefix: &str, text: &str) -> impl Iterator<Item = u32> {
    let ends_line = |&(offset, byte): &(usize, u8)| {
        byte == b'\n' || byte == b'\r' && text.as_bytes().get(offset + 1) != Some(&b'\n')
    };
    prefix.bytes().enumerate().filter(ends_line).map(|(offset, _)| offset as u32 + 1)
}
