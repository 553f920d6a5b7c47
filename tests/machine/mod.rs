//! `--policy machine`.

mod debugging;
mod lockstep;
mod recordings;
mod repeating;
mod searching;
mod world;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use irs_vmm::machine::qemu;
use irs_vmm::tool;

use crate::support::{IRS_VMM, Run, repository, skip_without};

/// The programs' sources, and what is built from them. Go and Java are left out if they are not installed.
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("machine");
    let _ = fs::remove_dir_all(&folder);
    let build = r#"cp -R "$1" "$2" && cd "$2"
        for name in busy_until_stopped tight_loop static_order; do cc -O1 -g -pthread -static $name.c -o $name; done
        for name in patient shared_mutex tcp_procs two_locks; do cc -O1 -g -pthread $name.c -o $name; done
        for name in file_threads timers; do "$0" cc -w -O1 -g $name.c -o $name; done
        cc -O1 -static -nostdlib -fno-stack-protector counting.c -o counting
        if command -v go; then go build gochan.go; go build -o lost_update_go lost_update.go; fi
        if command -v javac; then javac Order.java; fi"#;
    let mut shell = Command::new("sh");
    shell.args(["-ec", build, IRS_VMM]).arg(repository("tests/programs/machine")).arg(&folder);
    tool::output(shell.env("GOCACHE", folder.with_file_name("go-cache"))).unwrap();
    folder
});

/// Whether QEMU and all these commands are installed. If not, it says so.
fn has(commands: &[&str]) -> bool {
    let missing = commands.iter().chain([&qemu::PROGRAM]).find(|command| tool::in_path(command).is_empty());
    missing.inspect(|command| skip_without(command)).is_none()
}

/// `words` are options, then `--` and the command, between spaces. It runs among the programs.
fn irs_vmm(words: &str) -> Run {
    let (options, command) = words.split_once("-- ").unwrap();
    let mut command = command.split(' ');
    let run = Run::new(options.split_whitespace()).with_report().directory(&*FOLDER).limit(600);
    let run = run.program(command.next().unwrap());
    command.fold(run, Run::arg)
}

fn machine(words: &str) -> Run {
    irs_vmm(&format!("--policy machine {words}"))
}

/// `--kernel` with the stock kernel. Other runs get the small one, where that has been built.
fn stock_kernel() -> String {
    format!("--kernel {}", Run::new(["kernel", "get"]).limit(600).finish().expect(0).stdout().trim())
}
