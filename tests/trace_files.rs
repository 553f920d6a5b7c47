//! `irs-vmm trace check`, `convert` and `diff`.

use std::fmt::Write;
use std::fs::{self, File};

use tempfile::TempDir;

use crate::support::{Finished, IRS_VMM, Run, repository, scratch, soak};

const TRACE: &str = "{(1,[1:1]),(2,[3:2])}";

/// A directory of traces, in which commands run.
struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &str)]) -> Self {
        let folder = scratch();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        Self(folder)
    }

    fn command(&self, words: &str) -> Run {
        Run::new(["trace"].into_iter().chain(words.split(' '))).directory(&self.0)
    }

    fn trace(&self, words: &str) -> Finished {
        self.command(words).finish()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn a_trace_reads_alike_however_it_was_saved() {
    let folder = Folder::with(&[("t.vc", TRACE), ("BARE", TRACE), ("MISNAMED.GV", TRACE)]);
    assert_eq!(
        folder.trace("check t.vc").expect(0).stdout(),
        "t.vc is valid: 2 threads and 2 constraints, in vector-clock form\n"
    );
    folder.trace("diff BARE MISNAMED.GV").expect(0);
    let typed = "\u{feff}My trace\r\n{\t(2,[3:2]),\u{a0}(1,[1:1]), // why\r\n}";
    let utf16: Vec<u8> = typed.encode_utf16().flat_map(u16::to_le_bytes).collect();
    folder.command("diff - t.vc").stdin(utf16).finish().expect(0);
}

#[test]
fn errors_show_the_place_and_the_cycle() {
    let long = format!("{{{}(1,[1;1]){}}}", "(1,[1:1]),".repeat(1000), ",(1,[1:1])".repeat(1000));
    let folder =
        Folder::with(&[("t.vc", "{(1,[0:1]),\n\t(2,[1:0])}"), ("long.vc", &long), ("esc.vc", "{\x1b[2J}")]);
    let expected = "\
error: t.vc:1:2: the orderings form a cycle, so no run can follow them
  1 | {(1,[0:1]),
    |  ^^^^^^^^^
  thread 1 waits before its event 1 for thread 2 to complete 1 event: t.vc:1:2  (1,[0:1])
  thread 2 waits before its event 1 for thread 1 to complete 1 event: t.vc:2:2  (2,[1:0])
help: remove or loosen one of these orderings
";
    assert_eq!(folder.trace("check t.vc").expect(125).stderr(), expected);

    let clipped =
        folder.trace("check long.vc").expect(125).says("long.vc:1:10007: expected `:` or `]`").stderr();
    let lines: Vec<_> = clipped.lines().collect();
    assert!(lines[1].len() < 120 && lines[1].find(';') == lines[2].find('^'), "{clipped}");
    assert!(!folder.trace("check esc.vc").expect(125).stderr().contains('\x1b'));
    folder.trace("check absent.vc").expect(125).says("cannot read the trace absent.vc: No such file");
}

#[test]
fn one_of_several_traces_is_chosen_by_index() {
    let folder =
        Folder::with(&[("all.txt", &format!("Free:\n{{}}\n\nOrdered:\n{TRACE}\n")), ("t.vc", TRACE)]);
    folder
        .trace("check all.txt")
        .expect(125)
        .says("1: line 2  Free\n  2: line 5  Ordered\n")
        .says("--trace-index");
    assert_eq!(folder.trace("convert all.txt - --trace-index 1").expect(0).stdout(), "{}\n");
    folder.trace("diff all.txt t.vc --trace-index 2 --trace-index 1").expect(0);
    folder.trace("check all.txt --trace-index 3").expect(125).says("there is no trace 3 among the 2");
}

#[test]
fn convert_keeps_the_order_and_can_reduce_it() {
    let folder = Folder::with(&[("t.vc", "{(2,[1:0:0]),(3,[1:1:0])}"), ("bad.vc", "{")]);
    folder.trace("convert t.vc t.DOT").expect(0);
    assert!(folder.read("t.DOT").starts_with("digraph"));
    folder.trace("convert t.DOT back.vc").expect(0);
    folder.trace("convert bad.vc back.vc").expect(125);
    assert_eq!(folder.read("back.vc"), "{\n(2,[1:0:0]),\n(3,[1:1:0])\n}\n");
    folder.trace("convert t.vc t.vc --reduce").expect(0);
    assert_eq!(folder.read("t.vc"), "{\n(2,[1:0:0]),\n(3,[0:1:0])\n}\n");
    folder.trace("diff t.vc t.DOT").expect(0);
    folder.trace("convert t.vc /dev/full").expect(125).says("cannot write /dev/full: No space left");
}

#[test]
fn diff_says_where_the_orders_differ() {
    let whole_run = "digraph { a [tid=0, count=0]; b [tid=0, count=1]; c [tid=1, count=0]; a -> b; a -> c }";
    let folder = Folder::with(&[
        ("run.gv", whole_run),
        ("late.vc", "{(2,[1:0]),(1,[2:1])}"),
        ("strict.vc", "{(2,[2:0])}"),
        ("reverse.vc", "{(1,[0:1])}"),
    ]);
    let expected = "\
run.gv is looser than strict.vc
1 ordering only in strict.vc:
  thread 2 waits before its event 1 for thread 1 to complete 2 events: strict.vc:1:2  (2,[2:0])
";
    assert_eq!(folder.trace("diff run.gv strict.vc").expect(1).stdout(), expected);
    assert!(folder.trace("diff run.gv reverse.vc").expect(1).stdout().contains("give different orders"));
    folder.trace("diff run.gv late.vc").expect(0).says("1 entry of late.vc never applies").says("(1,[2:1])");
}

#[test]
fn a_recording_is_summarised_and_checked() {
    let recorded = fs::read_to_string(repository("trace/tests/traces/version-1.vc")).unwrap();
    let check = |text: &str| Run::new(["trace", "check", "-"]).stdin(text).finish();
    assert!(check(&recorded).expect(0).stdout().contains("ending: signal 6"));
    check(&recorded.replace("(2,[9:3:0])", "(2,[9:4:0])")).expect(0).says("never applies");
    check(&recorded.replace("irs-trace 1", "irs-trace 7")).expect(125).says("format version 7");
    check(&recorded[..recorded.len() - 3]).expect(125).says("cut off");
}

#[test]
fn long_traces_and_endless_input_stay_within_memory_and_time() {
    let constraints = soak(500_000, 10_000_000);
    let mut text = String::from("{");
    (1..=constraints / 2)
        .for_each(|turn| writeln!(text, "(1,[{turn}:{turn}]),(2,[{}:{turn}]),", turn + 1).unwrap());
    let folder = Folder::with(&[("long.vc", &(text + "}"))]);
    File::create(folder.0.path().join("huge.vc")).unwrap().set_len(3 << 30).unwrap();

    // Address space, which counts what a growing vector has reserved and not yet used.
    let script = format!("ulimit -v {}; ulimit -t 60; exec \"$@\"", 100_000 + constraints / 6);
    let capped = |words: &str| {
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &script, "sh", IRS_VMM, "trace"]).args(words.split(' ')).current_dir(&folder.0);
        let output = shell.output().unwrap();
        (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    for (words, status, message) in [
        ("convert long.vc copy.vc", 0, ""),
        ("check copy.vc", 0, &format!("{constraints} constraints")),
        ("check huge.vc", 125, "may not be longer than 2 GiB"),
        ("check /dev/zero", 125, "binary data"),
    ] {
        let (found, output) = capped(words);
        assert!(found == Some(status) && output.contains(message), "{words}: {found:?}: {output}");
    }

    let mut unread = folder.command("convert long.vc -").start();
    unread.stdout = None;
    assert_eq!(unread.finish().expect(0).stderr(), "");
}
