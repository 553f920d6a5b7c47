//! The real compiler behind `irs-vmm cc` and `irs-vmm c++`.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, PathBuf};
use std::process::Command;

use crate::cache::Key;
use crate::error::{Diagnose, Failure};
use crate::tool;

/// Set for the real compiler, so that we notice if it turns out to be us.
const ACTIVE: &str = "IRS_DRIVER_ACTIVE";

#[derive(Clone, Copy, Debug)]
pub enum Language {
    C,
    Cxx,
}

impl Language {
    /// Not `CC` and `CXX`, which name us.
    pub fn variable(self) -> &'static str {
        match self {
            Self::C => "IRS_CC",
            Self::Cxx => "IRS_CXX",
        }
    }

    fn usual_names(self) -> [&'static str; 3] {
        match self {
            Self::C => ["cc", "gcc", "clang"],
            Self::Cxx => ["c++", "g++", "clang++"],
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("cannot find the compiler {}", .1.display())]
    Missing(Language, OsString),
    #[error("the compiler that irs-vmm calls is irs-vmm itself")]
    Circular(Language),
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        let (Self::Missing(language, _) | Self::Circular(language)) = self;
        Some(format!("set {} to an installed GCC or Clang", language.variable()))
    }
}

#[derive(Clone, Copy)]
pub enum Family {
    Gcc,
    Clang,
}

pub struct Compiler {
    program: PathBuf,
    /// As in `IRS_CC="ccache gcc"`.
    leading_arguments: Vec<OsString>,
}

impl Compiler {
    pub fn find(language: Language) -> Result<Self, Failure> {
        if env::var_os(ACTIVE).is_some() {
            return Err(Error::Circular(language).into());
        }
        let chosen = env::var_os(language.variable()).unwrap_or_default();
        if let Some(program) = locate(&chosen) {
            return Ok(Self { program, leading_arguments: Vec::new() });
        }
        let words = chosen.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let mut words = words.map(|word| OsStr::from_bytes(word).to_owned());
        let names =
            words.next().map_or_else(|| language.usual_names().map(OsString::from).into(), |name| vec![name]);
        match names.iter().find_map(|name| locate(name)) {
            Some(program) => Ok(Self { program, leading_arguments: words.collect() }),
            None => Err(Error::Missing(language, names[0].clone()).into()),
        }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(&self.leading_arguments).env(ACTIVE, "1");
        command
    }

    /// Asked of the compiler, because a name such as `cc` does not tell.
    pub fn family(&self) -> Result<Family, Failure> {
        let is_clang = self.version()?.lines().next().is_some_and(|line| line.contains("clang"));
        Ok(if is_clang { Family::Clang } else { Family::Gcc })
    }

    /// A key for what this compiler builds.
    pub fn key(&self, kind: &'static str) -> Result<Key, Failure> {
        Ok(Key::new(kind).bytes(self.version()?))
    }

    fn version(&self) -> Result<String, tool::Error> {
        tool::output(self.command().arg("--version"))
    }
}

/// An absolute path, with links unresolved: Clang and ccache go by the name that they are called by.
fn locate(name: &OsStr) -> Option<PathBuf> {
    let path =
        if name.as_bytes().contains(&b'/') { name.into() } else { tool::in_path(name).into_iter().next()? };
    path::absolute::<PathBuf>(path).ok().filter(|path| path.is_file())
}
