//! `--ticks[=PROFILE]`: basic blocks that move a thread's logical time.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::compiler::Compiler;
use crate::embedded;
use crate::error::{Diagnose, Failure};

const PROFILE_HEADER: &[u8] = b"# irs-vmm ticks 1\n";

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("cannot read the profile {}", .0.display())]
    Read(PathBuf, #[source] io::Error),
    #[error("{} is not a profile", .0.display())]
    Foreign(PathBuf),
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        Some("build with --ticks, then run the program by itself with IRS_PROFILE=FILE".into())
    }
}

pub struct Ticks {
    profile: Option<PathBuf>,
}

impl Ticks {
    /// Takes the option out of a compiler's command line. The last one counts.
    pub fn extract(arguments: &mut Vec<OsString>) -> Option<Self> {
        let parse = |word: &OsStr| match word.as_bytes().strip_prefix(b"--ticks")? {
            [] => Some(Self { profile: None }),
            [b'=', path @ ..] => Some(Self { profile: Some(OsStr::from_bytes(path).into()) }),
            _ => None,
        };
        parse(&arguments.extract_if(.., |word| parse(word).is_some()).last()?)
    }

    /// The blocks' hook, with the profile inside it.
    pub fn object(&self, compiler: &Compiler) -> Result<PathBuf, Failure> {
        let profile = self.profile.as_deref().map(read_profile).transpose()?.unwrap_or_default();
        let files = [("irs.h", embedded::HEADER.as_bytes()), ("profile", &profile)];
        super::cc::own_object(compiler, "ticks", embedded::TICKS, &files, &[])
    }
}

fn read_profile(path: &Path) -> Result<Vec<u8>, Error> {
    let profile = fs::read(path).map_err(|source| Error::Read(path.into(), source))?;
    profile.starts_with(PROFILE_HEADER).then_some(profile).ok_or_else(|| Error::Foreign(path.into()))
}
