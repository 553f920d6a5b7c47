//! One guest for the first runs of many tests, since starting a guest costs as much as dozens of runs.
//!
//! Tests of one program that differ only in their arguments form a [`Family`]. The program is started once, with each
//! argument as long as the longest in its place, and every execution writes its test's arguments over those. Such a
//! guest only ever says that a test has passed. Anything else is left to a search with a guest of its own.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Test, child};

/// It is gone before `main`.
const PADDING: char = '_';

#[derive(Serialize, Deserialize)]
pub struct Request {
    /// As they lie in the program's memory.
    pub arguments: String,
    pub runs: u64,
    pub time: Option<Duration>,
    /// A run with no more threads than this has no other schedule that matters.
    pub lone_threads: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub finding: Finding,
    pub executions: u64,
    /// Without the guest's start.
    pub time: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    Verified,
    /// Every class has passed, but other runs may yet fail by weak memory or time.
    VerifiedSoFar,
    Passed,
    OutOfTime,
    Failed,
    /// A doubt, or trouble with the guest.
    Unclear,
}

pub struct Family {
    pub number: usize,
    /// What the guest is started with.
    pub command: Vec<String>,
}

/// The family of each test.
pub fn families(tests: &[&Test]) -> Vec<Arc<Family>> {
    let (mut numbers, mut commands) = (HashMap::new(), Vec::<Vec<String>>::new());
    let mut join = |test: &Test| {
        // A guest gets the files that its arguments name.
        let names_file = |word: &str| {
            [word, word.split_once('=').unwrap_or_default().1]
                .iter()
                .any(|it| test.directory.join(it).is_file())
        };
        let fixed =
            (0..).zip(&test.command).map(|(at, word)| (at == 0 || names_file(word)).then(|| word.clone()));
        let key =
            (test.directory.clone(), test.environment.clone(), test.shares.clone(), Vec::from_iter(fixed));
        let number = *numbers.entry(key).or_insert_with(|| {
            commands.push(test.command.clone());
            commands.len() - 1
        });
        for (place, word) in
            commands[number].iter_mut().zip(&test.command).filter(|(place, word)| place != word)
        {
            *place = PADDING.to_string().repeat(place.len().max(word.len()));
        }
        number
    };
    let members: Vec<_> = tests.iter().map(|test| join(test)).collect();
    let families: Vec<_> =
        (0..).zip(commands).map(|(number, command)| Arc::new(Family { number, command })).collect();
    members.into_iter().map(|number| families[number].clone()).collect()
}

impl Family {
    /// Each of a member's arguments, with zeroes up to the start of the next.
    pub fn arguments_of(&self, test: &Test) -> String {
        let fill =
            |(place, word): (&String, &String)| word.clone() + &"\0".repeat(place.len() + 1 - word.len());
        self.command.iter().zip(&test.command).map(fill).collect()
    }
}

/// A running `irs-vmm explore --series`.
pub struct Guest {
    pub family: usize,
    process: Child,
}

impl Guest {
    pub fn start(irs_vmm: &Path, directory: &Path, words: &[OsString], family: usize) -> io::Result<Self> {
        let mut command = child::command(irs_vmm, directory);
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        Ok(Self { family, process: command.spawn()? })
    }

    /// `None` if the guest has gone, or on Ctrl-C.
    pub fn ask(&mut self, request: &Request) -> Option<Answer> {
        let (input, output) = self.process.stdin.as_mut().zip(self.process.stdout.as_mut())?;
        input.write_all(format!("{}\n", serde_json::json!(request)).as_bytes()).ok()?;
        child::wait_for(&output).ok().filter(|&has_come| has_come)?;
        serde_json::from_str(&BufReader::new(output).lines().next()?.ok()?).ok()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        // It may have ended by itself.
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tests_share_a_guest_only_if_it_would_be_the_same() {
        let test = |command: &str| Test {
            directory: env!("CARGO_MANIFEST_DIR").into(),
            command: command.split(' ').map(Into::into).collect(),
            ..Test::default()
        };
        let with_variable = Test { environment: vec!["A=1".into()], ..test("p -x a") };
        let tests = [
            test("p -x a"),
            test("p -x é1"),
            test("q -x a"),
            test("p a"),
            test("p -x i=Cargo.toml"),
            with_variable,
        ];
        let families = families(&Vec::from_iter(&tests));
        assert_eq!(Vec::from_iter(families.iter().map(|it| it.number)), [0, 0, 1, 2, 3, 4]);
        assert_eq!(families[0].command, ["p", "-x", "___"]);
        assert_eq!(families[0].arguments_of(&tests[0]), "p\0-x\0a\0\0\0");
        assert_eq!(families[1].arguments_of(&tests[1]), "p\0-x\0é1\0");
    }
}
