//! The header's lines for what came from outside: `input` and `call`.

use alloc::vec::Vec;
use core::fmt::{self, Write};

use super::header::{choice, small};
use super::quote::{self, Quoted};
use crate::cursor::Cursor;
use crate::{Action, Error, MAX_THREADS, OutsideCall, Problem, Recording, Reply};

const INPUT_BYTES_PER_LINE: usize = 96;

pub(super) fn write(out: &mut impl Write, recording: &Recording) -> fmt::Result {
    let lines = recording.input.split_inclusive(|&byte| byte == b'\n');
    for piece in lines.flat_map(|line| line.chunks(INPUT_BYTES_PER_LINE)) {
        writeln!(out, "# input: {}", Quoted(piece))?;
    }
    for OutsideCall { thread, number, action, reply, data } in &recording.calls {
        write!(out, "# call {thread}@{number}: {} ", Action::NAMES[*action as usize])?;
        match reply {
            Reply::Returned(value) => write!(out, "returned {value}")?,
            Reply::Failed(error) => write!(out, "failed {error}")?,
            Reply::TimedOut => out.write_str("expired")?,
            Reply::Interrupted => out.write_str("interrupted")?,
        }
        if !data.is_empty() {
            write!(out, " {}", Quoted(data))?;
        }
        out.write_char('\n')?;
    }
    Ok(())
}

/// `2@7: read returned 3 "ok\x0a"`
pub(super) fn call(line: &mut Cursor<'_>) -> Result<OutsideCall, Error> {
    // In a marked program this is the order of creation, which the trace's width does not bound.
    let start = line.token_start();
    let thread = line.number("a thread number")?;
    if !(1..=MAX_THREADS.into()).contains(&thread) {
        return Err(line.error_since(start, Problem::ThreadOutOfRange { thread, threads: MAX_THREADS }));
    }
    line.expect(b'@', "`@`")?;
    let number = line.number("the call's number")?;
    line.expect(b':', "`:`")?;
    let expected = "`input`, `read`, `write`, `accept`, `connect` or `poll`";
    let action = Action::ALL[choice(line, &Action::NAMES, expected)?];
    let expected = "`returned`, `failed`, `expired` or `interrupted`";
    let reply = match choice(line, &["returned", "failed", "expired", "interrupted"], expected)? {
        0 => Reply::Returned(small(line, "a result")?),
        1 => Reply::Failed(small(line, "an error number")?),
        2 => Reply::TimedOut,
        _ => Reply::Interrupted,
    };
    let data = if line.peek().is_some() { quote::read(line)? } else { Vec::new() };
    Ok(OutsideCall { thread: thread as u32, number, action, reply, data })
}
