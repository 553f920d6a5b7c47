//! Finds the interpreters and libraries that a program needs, by the rules of ld.so(8).
//!
//! Asking `ldd` would be shorter, but a hostile program can make that run its code on the host.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, fs};

use irs_abi::paths;

use super::Error;
use super::elf::{self, Code, Needs};
use super::files::{FileSet, cannot_copy};
use super::loader_cache::{self, LoaderCache};

const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
/// glibc opens this by itself, for `pthread_exit` and cancellation.
const UNWINDER: &str = "libgcc_s.so.1";
const SYSTEM_DIRECTORIES: [&str; 6] =
    ["/lib/x86_64-linux-gnu", "/usr/lib/x86_64-linux-gnu", "/lib64", "/usr/lib64", "/lib", "/usr/lib"];
/// The kernel's own limit.
const MAX_SCRIPT_DEPTH: usize = 4;

pub struct Resolver<'a> {
    files: &'a mut FileSet,
    cache: LoaderCache,
    /// The directories of `LD_LIBRARY_PATH`, and those of them in which something was found.
    library_path: Vec<PathBuf>,
    used: HashSet<PathBuf>,
    /// The guest's `PATH`.
    search_path: OsString,
}

/// A file whose needs are yet to be met.
struct Object {
    path: PathBuf,
    needs: Needs,
    inherited_rpath: Vec<PathBuf>,
}

impl<'a> Resolver<'a> {
    pub fn new(
        files: &'a mut FileSet,
        library_path: Option<OsString>,
        search_path: Option<OsString>,
    ) -> Self {
        let library_path =
            library_path.iter().filter(|list| !list.is_empty()).flat_map(env::split_paths).collect();
        let search_path = search_path.unwrap_or_default();
        Self { files, cache: LoaderCache::of_host(), library_path, used: HashSet::new(), search_path }
    }

    /// As much of `LD_LIBRARY_PATH` as the guest needs, if any.
    pub fn used_library_path(&self) -> Option<OsString> {
        let used = self.library_path.iter().filter(|directory| self.used.contains(*directory));
        env::join_paths(used).ok().filter(|_| !self.used.is_empty())
    }

    pub fn add_program(&mut self, program: &Path) -> Result<(), Error> {
        self.add_nested(program, 0)
    }

    /// For a file that the program may or may not run or load, so that what it lacks is no error.
    pub fn add_if_code(&mut self, path: &Path) -> Result<(), Error> {
        match self.add_program(path) {
            Err(error @ Error::TooLarge { .. }) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn add_embedded(&mut self, path: PathBuf, bytes: &'static [u8]) -> Result<PathBuf, Error> {
        self.files.add_embedded(&path, bytes)?;
        self.add_needs(&path, elf::needs(bytes).ok_or_else(|| Error::Damaged(path.clone()))?)?;
        Ok(path)
    }

    pub fn add_preloads(&mut self, list: &OsStr, program: &Path) -> Result<(), Error> {
        let names = list.as_bytes().split(|byte| b": ".contains(byte)).filter(|name| !name.is_empty());
        let libraries = names.map(|name| OsStr::from_bytes(name).into()).collect();
        self.add_needs(program, Needs { libraries, ..Needs::default() })
    }

    /// Adds what the C library uses without declaring it, as far as the host has it.
    pub fn add_loader_files(&mut self) -> Result<(), Error> {
        let unwinder = self.search(UNWINDER.as_ref(), &[], &[]).map(|(path, _)| path);
        let files = [LOADER.into(), loader_cache::PATH.into()].into_iter().chain(unwinder);
        files
            .filter(|path: &PathBuf| path.is_file())
            .try_for_each(|path| self.files.add_tree(&path).map(drop))
    }

    fn add_nested(&mut self, program: &Path, depth: usize) -> Result<(), Error> {
        let code = elf::inspect(program)?;
        self.files.add_tree(program)?;
        match code {
            // `$ORIGIN` of a program is where it really is.
            Code::Elf(needs) => {
                self.add_needs(&fs::canonicalize(program).map_err(cannot_copy(program))?, needs)
            }
            Code::Script { .. } if depth == MAX_SCRIPT_DEPTH => Err(Error::NestedScripts(program.into())),
            Code::Script { interpreter, argument } => {
                self.add_nested(existing_interpreter(&interpreter, program)?, depth + 1)?;
                if !interpreter.ends_with("env") {
                    return Ok(());
                }
                let mut places =
                    env::split_paths(&self.search_path).map(|directory| directory.join(&argument));
                let found = places.find(|path| path.is_file()).unwrap_or_else(|| argument.into());
                self.add_nested(existing_interpreter(&found, program)?, depth + 1)
            }
        }
    }

    fn add_needs(&mut self, path: &Path, needs: Needs) -> Result<(), Error> {
        if let Some(interpreter) = &needs.interpreter {
            self.files.add_tree(existing_interpreter(interpreter, path)?)?;
        }
        // The runtime is preloaded, so no other copy of it is ever looked for.
        let mut loaded: HashSet<OsString> =
            Path::new(paths::RUNTIME).file_name().map(Into::into).into_iter().collect();
        let mut queue = VecDeque::from([Object { path: path.into(), needs, inherited_rpath: Vec::new() }]);
        while let Some(Object { path, needs, inherited_rpath }) = queue.pop_front() {
            let directories = |list: &Option<OsString>| -> Vec<PathBuf> {
                list.iter()
                    .flat_map(env::split_paths)
                    .map(|entry| expand_origin(entry.as_os_str(), &path))
                    .collect()
            };
            let rpath = [directories(&needs.rpath), inherited_rpath].concat();
            let runpath = directories(&needs.runpath);
            for name in needs.libraries {
                if !loaded.insert(name.clone()) {
                    continue;
                }
                let first = if needs.runpath.is_some() { &[] } else { &rpath[..] };
                let Some((found, needs)) = self.search(&expand_origin(&name, &path), first, &runpath) else {
                    return Err(Error::NoLibrary { name, needed_by: path });
                };
                self.files.add_tree(&found)?;
                loaded.extend(needs.soname.clone());
                queue.push_back(Object { path: found, needs, inherited_rpath: rpath.clone() });
            }
        }
        Ok(())
    }

    fn search(&mut self, name: &Path, rpath: &[PathBuf], runpath: &[PathBuf]) -> Option<(PathBuf, Needs)> {
        let library = |path: PathBuf| match path.is_file().then(|| elf::inspect(&path)) {
            Some(Ok(Code::Elf(needs))) => Some((path, needs)),
            _ => None,
        };
        let within =
            |directories: &[PathBuf]| directories.iter().find_map(|directory| library(directory.join(name)));
        if name.as_os_str().as_bytes().contains(&b'/') {
            return library(name.into());
        }
        within(rpath)
            .or_else(|| {
                let found = within(&self.library_path)?;
                self.used.extend(found.0.parent().map(Into::into));
                Some(found)
            })
            .or_else(|| within(runpath))
            .or_else(|| library(self.cache.find(name.as_os_str())?.into()))
            .or_else(|| within(&SYSTEM_DIRECTORIES.map(PathBuf::from)))
    }
}

fn existing_interpreter<'a>(interpreter: &'a Path, program: &Path) -> Result<&'a Path, Error> {
    let missing = || Error::NoInterpreter { interpreter: interpreter.into(), program: program.into() };
    Some(interpreter).filter(|path| path.is_file()).ok_or_else(missing)
}

fn expand_origin(entry: &OsStr, object: &Path) -> PathBuf {
    let rest = [&b"$ORIGIN"[..], b"${ORIGIN}"].iter().find_map(|token| entry.as_bytes().strip_prefix(*token));
    match (rest, object.parent()) {
        (Some(rest), Some(origin)) => {
            OsString::from_vec([origin.as_os_str().as_bytes(), rest].concat()).into()
        }
        _ => entry.into(),
    }
}
