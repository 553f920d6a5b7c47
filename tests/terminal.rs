//! A terminal as standard input.

use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

use crate::support::{Run, backends, had_own_root};

/// A terminal at which `text` has been typed, and the keyboard that keeps it open.
fn typed(text: &str) -> (OwnedFd, File) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut keyboard = File::from(openpt(flags).unwrap());
    unlockpt(&keyboard).unwrap();
    let terminal = ioctl_tiocgptpeer(&keyboard, flags).unwrap();
    keyboard.write_all(text.as_bytes()).unwrap();
    (terminal, keyboard)
}

#[test]
fn typing_is_taken_only_by_a_program_that_reads() {
    for backend in backends() {
        let (terminal, _keyboard) = typed("typed ahead\n");
        let run = || Run::on(backend).with(|command| command.stdin(terminal.try_clone().unwrap()));
        let busy = run().option("--timeout", "0.3").shell("while :; do :; done").finish();
        if had_own_root(busy.expect(124)) {
            let reader = run().option("--timeout", "20").shell("read line; echo $line").finish();
            assert_eq!(reader.expect(0).stdout(), "typed ahead\n");
        }
    }
}
