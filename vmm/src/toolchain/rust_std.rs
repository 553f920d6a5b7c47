//! Rust's standard library, with hooks on its atomics.
//!
//! The prebuilt library has none, so the slow paths of its locks, parking and channels would race unseen.
//! But it carries its own LLVM bitcode, and the toolchain's linker can run a pass over bitcode. The
//! ThreadSanitizer pass hooks the atomics of every function, and plain accesses only where it is asked to.
//! That is enough: the library has no data races, so the order of its atomics decides the rest.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use object::read::archive::ArchiveFile;
use object::{Object, ObjectSection};

use super::LLVM_OPTIONS;
use crate::cache::{self, CACHE, Key};
use crate::error::{Diagnose, Failure};
use crate::tool;

pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// The crates whose compiled code has atomics. Generic code is compiled with the user's.
const WITH_ATOMICS: [&str; 2] = ["libstd-", "libtest-"];

const LINKER_OPTIONS: [&str; 6] = [
    "-flavor",
    "gnu",
    "--relocatable",
    "--lto-newpm-passes=function(tsan)",
    "-mllvm=-relocation-model=pic",
    "-mllvm=-tsan-instrument-memintrinsics=0",
];

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("this Rust toolchain has no {}, which puts hooks into its standard library", .0.display())]
    NoLinker(PathBuf),
    #[error("cannot find LLVM bitcode in {}", .0.display())]
    NoBitcode(PathBuf),
}

impl Diagnose for Error {
    fn help(&self) -> Option<String> {
        Some("use a toolchain from rustup".into())
    }
}

/// A sysroot of links to the toolchain's own, but for the crates that were given hooks. It is made once.
pub fn sysroot(rustc: impl Fn() -> Command) -> Result<PathBuf, Failure> {
    let original = tool::output(rustc().arg("--print=sysroot"))?;
    let original = Path::new(original.trim_end_matches('\n'));
    let version = tool::output(rustc().arg("-vV"))?;
    let key = Key::new("sysroot").bytes(original.as_os_str().as_encoded_bytes()).bytes(version);
    let key = LINKER_OPTIONS.iter().chain(&LLVM_OPTIONS).chain(&WITH_ATOMICS).fold(key, Key::bytes);

    CACHE.folder(Path::new("rust").join(key.to_string()), |overlay| {
        let target = Path::new("lib/rustlib").join(TARGET);
        let linker = original.join(&target).join("bin/rust-lld");
        if !linker.is_file() {
            return Err(Error::NoLinker(linker).into());
        }
        eprintln!("irs-vmm: putting hooks into Rust's standard library, once for this toolchain");
        let libraries = target.join("lib");
        for library in mirror(original, overlay, &libraries)? {
            let name = library.file_name().unwrap_or_default().to_string_lossy();
            if name.ends_with(".rlib") && WITH_ATOMICS.iter().any(|prefix| name.starts_with(prefix)) {
                add_hooks(&library, &linker, overlay)?;
            }
        }
        Ok(())
    })
}

/// Makes `overlay` look like `original`, with real folders down to `inner` and links for all else.
/// Gives the links in `inner`.
fn mirror(original: &Path, overlay: &Path, inner: &Path) -> Result<Vec<PathBuf>, cache::Error> {
    let link_children = |folder: &Path| {
        let mut links = Vec::new();
        for child in fs::read_dir(original.join(folder))? {
            let child = folder.join(child?.file_name());
            if !inner.starts_with(&child) {
                symlink(original.join(&child), overlay.join(&child))?;
                links.push(overlay.join(child));
            }
        }
        Ok(links)
    };
    fs::create_dir_all(overlay.join(inner))
        .and_then(|()| inner.ancestors().skip(1).try_for_each(|folder| link_children(folder).map(drop)))
        .and_then(|()| link_children(inner))
        .map_err(CACHE.cannot_write(overlay))
}

/// Replaces the link `library` by a copy whose objects are compiled anew from their bitcode.
fn add_hooks(library: &Path, linker: &Path, scratch: &Path) -> Result<(), Failure> {
    let no_bitcode = || Error::NoBitcode(fs::read_link(library).unwrap_or_else(|_| library.into()));
    let archive = fs::read(library).map_err(|_| no_bitcode())?;
    let modules = bitcode(&archive).filter(|modules| !modules.is_empty()).ok_or_else(no_bitcode)?;
    let cannot_write = CACHE.cannot_write(scratch);
    cache::atomic::write(library, &archive).map_err(&cannot_write)?;

    for (member, module) in modules {
        let (input, output) = (scratch.join("module.bc"), scratch.join(member));
        fs::write(&input, module).map_err(&cannot_write)?;
        let mut command = Command::new(linker);
        command.args(LINKER_OPTIONS).args(LLVM_OPTIONS.map(|option| format!("-mllvm={option}")));
        tool::output(command.arg(&input).arg("-o").arg(&output))?;
        tool::output(Command::new("ar").arg("rs").arg(library).arg(&output))?;
        fs::remove_file(input).and_then(|()| fs::remove_file(output)).map_err(&cannot_write)?;
    }
    Ok(())
}

/// The name and bitcode of each object in a Rust library.
fn bitcode(archive: &[u8]) -> Option<Vec<(&str, &[u8])>> {
    let mut modules = Vec::new();
    for member in ArchiveFile::parse(archive).ok()?.members() {
        let member = member.ok()?;
        let name = str::from_utf8(member.name()).ok()?;
        if name.ends_with(".rcgu.o") {
            let object = object::File::parse(member.data(archive).ok()?).ok()?;
            modules.push((name, object.section_by_name(".llvmbc")?.data().ok()?));
        }
    }
    Some(modules)
}
