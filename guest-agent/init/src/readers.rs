//! Whether the program is waiting for input.
//!
//! What is typed at a terminal while a program runs belongs to the shell, unless the program reads it. A pipe
//! does not tell its writer that somebody waits at the other end, so we look at what each thread is doing.

use std::fs::{self, DirEntry};
use std::path::Path;

use libc::{SYS_epoll_pwait, SYS_epoll_wait, SYS_poll, SYS_ppoll, SYS_pselect6, SYS_select};

/// The first argument of these is the descriptor.
const READS: [i64; 4] = [libc::SYS_read, libc::SYS_readv, libc::SYS_splice, libc::SYS_tee];
/// These may be waiting for anything.
const WAITS: [i64; 6] = [SYS_poll, SYS_ppoll, SYS_select, SYS_pselect6, SYS_epoll_wait, SYS_epoll_pwait];

/// `pipe` is a path to the pipe in `/proc`. When in doubt, the answer is yes.
pub fn any_awaits(pipe: &str) -> bool {
    // Only in our own namespace are all other processes the program's.
    let (1, Ok(pipe)) = (std::process::id(), fs::read_link(pipe)) else { return true };
    let is_program =
        |process: &DirEntry| process.file_name().to_string_lossy().parse().is_ok_and(|pid: u32| pid != 1);
    let mut threads = entries("/proc".as_ref())
        .filter(is_program)
        .flat_map(|process| entries(&process.path().join("task")));
    threads.any(|thread| awaits(&thread.path(), &pipe) == Some(true))
}

fn entries(directory: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten()
}

/// `None` if the thread is running or gone.
fn awaits(thread: &Path, pipe: &Path) -> Option<bool> {
    let call = match fs::read_to_string(thread.join("syscall")) {
        Ok(call) => call,
        Err(_) => return Some(thread.exists()),
    };
    let mut words = call.split(' ');
    let number = words.next()?.parse().ok()?;
    if !READS.contains(&number) {
        return Some(WAITS.contains(&number));
    }
    let descriptor = u32::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok()?;
    Some(fs::read_link(thread.join(format!("fd/{descriptor}"))).ok()? == pipe)
}
