//! The real gdb, attached to a run.

use std::io::Read;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use irs_vmm::machine::kvm;

use super::{Finished, Run, Running, skip, vm_backends};

const LIMIT_SECONDS: u64 = 600;

/// A run that waits for gdb.
pub struct Waiting {
    pub run: Running,
    pub address: String,
    file: PathBuf,
}

/// All that gdb printed, and how the run ended.
pub struct Transcript {
    pub text: String,
    pub done: Finished,
}

/// Every kind of VM here, software KVM included.
pub fn vms() -> Vec<&'static str> {
    let mut backends = vm_backends();
    match kvm::probe() {
        kvm::Host::Software => backends.push("kvm"),
        kvm::Host::Hardware => {}
        _ => skip("under kvm: this machine has none that we may use"),
    }
    backends
}

pub fn on(backend: &str) -> Run {
    let run = Run::on(backend).limit(LIMIT_SECONDS);
    // Software KVM's boot grows with the memory.
    if backend == "kvm" { run.option("--memory", "128M") } else { run }
}

impl Waiting {
    /// `option` is `--gdb` or `--gdb-kernel`. The file and the address are those of the command that it prints.
    pub fn start(run: Run, option: &str) -> Self {
        let run = run.option(option, "0").start();
        loop {
            let (is_running, said) = (run.is_running(), String::from_utf8(run.stderr()).unwrap());
            if let Some(command) =
                said.split_inclusive('\n').find(|line| line.starts_with("  gdb ") && line.ends_with("'\n"))
            {
                let words: Vec<_> = command.split_whitespace().collect();
                return Self {
                    run,
                    address: words[words.len() - 1].trim_end_matches('\'').into(),
                    file: words[1].into(),
                };
            }
            assert!(is_running, "{}", run.finish());
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Starts gdb on a script of one command to a line. Both its outputs go to the child's `stdout`.
    pub fn attach(&self, script: &str) -> Child {
        let mut gdb = Command::new("sh");
        gdb.args(["-c", r#"exec gdb -nx -q -batch "$@" 2>&1"#, "gdb"]).arg(&self.file);
        // The C library's own debug information is on some machines only, and is slow to read.
        gdb.args(["-iex", "set debug-file-directory /nonexistent", "-iex", "set debuginfod enabled off"]);
        let opening = format!("set sysroot /\nset confirm off\ntarget remote {}", self.address);
        for command in opening.lines().chain(script.lines().map(str::trim)).filter(|line| !line.is_empty()) {
            gdb.args(["-ex", command]);
        }
        gdb.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap()
    }

    /// gdb ends when the run does, which has a time limit.
    pub fn finish(self, mut gdb: Child) -> Transcript {
        let mut text = String::new();
        gdb.stdout.take().unwrap().read_to_string(&mut text).unwrap();
        gdb.wait().unwrap();
        Transcript { text, done: self.run.finish() }
    }

    pub fn debug(self, script: &str) -> Transcript {
        let gdb = self.attach(script);
        self.finish(gdb)
    }
}

pub fn debug(run: Run, script: &str) -> Transcript {
    Waiting::start(run, "--gdb").debug(script)
}

impl Transcript {
    /// Checks that gdb printed these, in this order.
    #[track_caller]
    pub fn shows(&self, pieces: &[&str]) -> &Finished {
        let mut rest = self.text.as_str();
        for piece in pieces {
            let Some((_, after)) = rest.split_once(piece) else {
                panic!(
                    "{piece:?} is missing from\n{rest}\n--- which ends\n{}\n--- of\n{}",
                    self.text, self.done
                );
            };
            rest = after;
        }
        &self.done
    }
}
