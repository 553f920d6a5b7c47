//! Reads what stands between the braces.

use alloc::vec::Vec;

use crate::builder::Builder;
use crate::cursor::Cursor;
use crate::{Constraint, Error, MAX_EVENTS, MAX_THREADS, Problem};

pub(super) fn read(cursor: Cursor<'_>, builder: &mut Builder) -> Result<(), Error> {
    let mut reader = Reader { cursor, builder, awaited: Vec::new() };
    reader.cursor.expect(b'{', "`{`")?;
    while !reader.cursor.eat(b'}') {
        reader.entry()?;
        // The brackets already part the entries, so no meaning hangs on the comma.
        reader.cursor.eat(b',');
    }
    Ok(())
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    builder: &'a mut Builder,
    /// The current entry's threads and counts.
    awaited: Vec<(u32, u64)>,
}

impl Reader<'_> {
    fn entry(&mut self) -> Result<(), Error> {
        let start = self.cursor.token_start();
        self.cursor.expect(b'(', "`(` or the closing `}`")?;
        self.awaited.clear();
        let (thread, at) = self.waiter_and_clock()?;
        self.cursor.expect(b')', "`)`")?;
        for &(after, count) in &self.awaited {
            let added =
                self.builder.add(Constraint { thread, at, after, count }, self.cursor.span_since(start));
            added.map_err(|problem| self.cursor.error_since(start, problem))?;
        }
        Ok(())
    }

    fn waiter_and_clock(&mut self) -> Result<(u32, u64), Error> {
        let start = self.cursor.token_start();
        let number = self.cursor.number("a thread number")?;
        let after_number = self.cursor;
        let sparse_at = if self.cursor.eat(b'@') { Some(self.count()?) } else { None };
        self.cursor.expect(b',', "`,`")?;
        if sparse_at.is_some() {
            self.sparse_clock()?;
        } else {
            self.dense_clock()?;
        }
        let thread =
            self.builder.thread(number).map_err(|problem| after_number.error_since(start, problem))?;
        let own = || self.awaited.iter().find(|&&(after, _)| after == thread).map_or(0, |&(_, count)| count);
        Ok((thread, sparse_at.unwrap_or_else(own)))
    }

    /// `[3:0:2]`
    fn dense_clock(&mut self) -> Result<(), Error> {
        let start = self.cursor.token_start();
        self.cursor.expect(b'[', "`[`")?;
        let mut width = 0;
        while width == 0 || self.cursor.eat(b':') {
            width += 1;
            match self.count()? {
                _ if width > MAX_THREADS => {
                    return Err(self.cursor.error_since(start, Problem::TooManyThreads));
                }
                0 => {}
                count => self.awaited.push((width, count)),
            }
        }
        self.cursor.expect(b']', "`:` or `]`")?;
        self.builder.set_width(width.into()).map_err(|problem| self.cursor.error_since(start, problem))
    }

    /// `[1@3,3@2]`
    fn sparse_clock(&mut self) -> Result<(), Error> {
        self.cursor.expect(b'[', "`[`")?;
        while !self.cursor.eat(b']') {
            let start = self.cursor.token_start();
            let number = self.cursor.number("a thread number or `]`")?;
            let after =
                self.builder.thread(number).map_err(|problem| self.cursor.error_since(start, problem))?;
            self.cursor.expect(b'@', "`@`")?;
            let count = self.count()?;
            self.awaited.push((after, count));
            if self.cursor.peek() != Some(b']') {
                self.cursor.expect(b',', "`,` or `]`")?;
            }
        }
        Ok(())
    }

    fn count(&mut self) -> Result<u64, Error> {
        let start = self.cursor.token_start();
        match self.cursor.number("an event count")? {
            count @ ..=MAX_EVENTS => Ok(count),
            _ => Err(self.cursor.error_since(start, Problem::ClockTooLarge)),
        }
    }
}
