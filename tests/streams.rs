//! The program's standard streams are ours, byte for byte.

use std::fs::File;
use std::io::{self, Write};

use crate::support::{Run, backends, soak};

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

#[test]
fn bulk_data_passes_through_unchanged() {
    let data = noise(soak(20 << 20, 1 << 30) + 3);
    for backend in backends() {
        let done = Run::on(backend).flag("-q").stdin(data.clone()).program("cat").finish();
        assert!(done.expect(0).output == data, "{backend} changed the data");
        assert_eq!(done.stderr(), "");
    }
}

#[test]
fn a_dialogue_needs_no_end_of_file() {
    for backend in backends() {
        let script = r"printf 'name? '; read name; echo hello $name; printf '\377\0\r\n' >&2; read more";
        let mut run = Run::on(backend).flag("-q").open_stdin().shell(script).start();
        run.expect_output("name? ");
        run.stdin.as_ref().unwrap().write_all(b"you\n").unwrap();
        run.expect_output("hello you\n");
        run.stdin = None;
        assert_eq!(run.finish().expect(1).errors, b"\xff\0\r\n");
    }
}

#[test]
fn streams_that_share_a_file_keep_their_order() {
    for backend in backends() {
        let (reader, writer) = io::pipe().unwrap();
        let run = Run::on(backend).flag("-q").shell("for n in 1 2 3 4 5; do echo o$n; echo e$n >&2; done");
        run.with(|command| command.stdout(writer.try_clone().unwrap()).stderr(writer)).finish().expect(0);
        assert_eq!(io::read_to_string(reader).unwrap(), "o1\ne1\no2\ne2\no3\ne3\no4\ne4\no5\ne5\n");
    }
}

#[test]
fn a_closed_reader_reaches_the_program_as_sigpipe() {
    for backend in backends() {
        let mut run = Run::on(backend).program("yes").start();
        run.expect_output("y\ny\n");
        run.stdout = None;
        run.finish().expect(128 + libc::SIGPIPE);
    }
}

#[test]
fn stalled_streams_neither_pile_up_nor_defeat_the_timeout() {
    for backend in backends() {
        let (_unread, writer) = io::pipe().unwrap();
        let run = Run::on(backend).option("--timeout", "0.5").open_stdin().program("cat");
        let mut run = run.with(|command| command.stdout(writer)).start();
        let (mut input, chunk) = (run.stdin.take().unwrap(), [0; 1 << 16]);
        let accepted = std::iter::from_fn(|| input.write(&chunk).ok()).sum::<usize>();
        run.finish().expect(124);
        assert!(accepted < 8 << 20, "{backend} took {accepted} bytes that had nowhere to go");
    }
}

#[test]
fn a_full_disk_is_an_error() {
    let full = File::create("/dev/full").unwrap();
    let done = Run::on("host").shell("echo lost").with(|command| command.stdout(full)).finish();
    done.expect(125).says("cannot write the program's output: No space left");
}
