//! Builds the small guest kernel from the recipe in `images/`.

use std::io::{self, BufRead, BufReader};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, thread};

use indicatif::{ProgressBar, ProgressStyle};

use super::apt::Apt;
use crate::cache::{self, CACHE, Key};
use crate::error::{Diagnose, Failure};
use crate::tool;

const CONFIG: &str = include_str!("../../../images/kernel.config");
const PATCHES: [&str; 3] = [
    include_str!("../../../images/software-kvm.patch"),
    include_str!("../../../images/syscall-event.patch"),
    include_str!("../../../images/lockstep.patch"),
];

const SERIES: &str = "6.12";
const IMAGE: &str = "vmlinux";
const TOOLS: [&str; 8] = ["gcc", "make", "flex", "bison", "bc", "patch", "tar", "xz"];
/// About how many files the configuration compiles.
const STEPS: u64 = 1020;

/// More than half of the source, none of which we compile.
const UNUSED: [&str; 9] = [
    "*/drivers/gpu/*.[ch]",
    "*/drivers/media/*.[ch]",
    "*/drivers/net/*/*.[ch]",
    "*/drivers/staging/*.[ch]",
    "*/tools/perf",
    "*/tools/testing",
    "*.dts*",
    "*.rst",
    "*.yaml",
];

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("cannot build a kernel without {}", .0.join(", "))]
    MissingTools(Vec<&'static str>),
    #[error("cannot get the source of Linux {SERIES} from this distribution")]
    NoPackage(String),
    #[error("{} is not the source of Linux {SERIES}", .0.display())]
    WrongSource(PathBuf),
    #[error("this kernel source does not take {0}")]
    Option(&'static str),
}

impl Diagnose for Error {
    fn details(&self) -> Vec<String> {
        let Self::NoPackage(why) = self else { return Vec::new() };
        why.trim_start_matches("error: ").lines().map(String::from).collect()
    }

    fn help(&self) -> Option<String> {
        Some(match self {
            Self::MissingTools(_) => {
                "install them, and the headers of libelf: libelf-dev on Debian, elfutils-libelf-devel on Fedora".into()
            }
            _ => format!("get a linux-{SERIES}.*.tar.xz from kernel.org, and name it with --source"),
        })
    }
}

/// The folder is named after the recipe, so a kernel from another version of irs-vmm is never booted.
fn folder_name() -> String {
    format!("kernels/{}", Key::new("small").bytes(CONFIG).bytes(PATCHES.concat()))
}

/// Where the small kernel is or would be.
pub fn path() -> Result<PathBuf, cache::Error> {
    Ok(CACHE.path(folder_name())?.join(IMAGE))
}

/// The small kernel, built now if it is missing or a `source` is named.
pub fn build(source: Option<&Path>) -> Result<PathBuf, Failure> {
    let image = path()?;
    if source.is_none() && image.exists() {
        return Ok(image);
    }
    let missing: Vec<_> = TOOLS.into_iter().filter(|name| tool::in_path(name).is_empty()).collect();
    if !missing.is_empty() {
        return Err(Error::MissingTools(missing).into());
    }
    // The kernel in use stays until its replacement is whole.
    let fresh = CACHE.folder(folder_name() + ".new", |folder| {
        // Another process may have built it while we waited.
        if source.is_none() && image.exists() { Ok(()) } else { build_in(folder, source, &image) }
    })?;
    let _ = fs::remove_dir_all(fresh);
    Ok(image)
}

fn build_in(folder: &Path, source: Option<&Path>, image: &Path) -> Result<(), Failure> {
    let tarball = source.map_or_else(|| fetch(folder), |path| Ok(path.into()))?;
    let tree = folder.join("linux");
    unpack(&tarball, &tree)?;
    let (config, patch) = (folder.join("config"), folder.join("patch"));
    fs::write(&config, CONFIG)
        .and_then(|()| fs::write(&patch, PATCHES.concat()))
        .map_err(CACHE.cannot_write(folder))?;
    tool::output(Command::new("patch").args(["-p1", "--batch", "--input"]).arg(patch).current_dir(&tree))
        .map_err(|_| Error::WrongSource(tarball))?;
    tool::output(make(&tree).arg("allnoconfig").env("KCONFIG_ALLCONFIG", config))?;
    if let Some(option) = dropped_option(&fs::read_to_string(tree.join(".config")).unwrap_or_default()) {
        return Err(Error::Option(option).into());
    }
    compile(&tree)?;
    let placed =
        fs::create_dir_all(image.with_file_name("")).and_then(|()| fs::rename(tree.join(IMAGE), image));
    Ok(placed.map_err(CACHE.cannot_write(image))?)
}

fn fetch(scratch: &Path) -> Result<PathBuf, Failure> {
    let package = format!("linux-source-{SERIES}");
    eprintln!("irs-vmm: fetching {package}");
    let archive = Apt::with_usable_lists(scratch, |apt| apt.download(&package));
    let archive = archive.map_err(|why| Error::NoPackage(why.to_string()))?;
    tool::output(Command::new("dpkg-deb").arg("-x").arg(archive).arg(scratch))?;
    Ok(scratch.join(format!("usr/src/{package}.tar.xz")))
}

fn unpack(tarball: &Path, tree: &Path) -> Result<(), Failure> {
    eprintln!("irs-vmm: unpacking the source");
    fs::create_dir(tree).map_err(CACHE.cannot_write(tree))?;
    let mut tar = Command::new("tar");
    tar.args(["--extract", "--force-local", "--no-same-owner", "--strip-components=1"]);
    tar.args(UNUSED.map(|pattern| format!("--exclude={pattern}")));
    tool::output(tar.arg("--file").arg(tarball).arg("--directory").arg(tree))?;
    Ok(())
}

/// Kconfig drops without a word an option that it does not know or cannot meet.
fn dropped_option(result: &str) -> Option<&'static str> {
    CONFIG
        .lines()
        .filter(|line| line.starts_with("CONFIG_"))
        .find(|line| !result.lines().any(|kept| kept == *line))
}

fn make(tree: &Path) -> Command {
    let mut make = Command::new("make");
    // Kbuild reads dozens of variables, and we may ourselves be running under make.
    make.current_dir(tree)
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "TMPDIR"));
    make.envs([("KBUILD_BUILD_USER", "irs-vmm"), ("KBUILD_BUILD_HOST", "irs-vmm")]);
    make
}

fn compile(tree: &Path) -> Result<(), Failure> {
    let jobs = thread::available_parallelism().map_or(1, NonZero::get);
    eprintln!("irs-vmm: compiling the kernel with {jobs} jobs, which takes minutes");
    let log = tree.join("errors.log");
    let errors = fs::File::create(&log).map_err(CACHE.cannot_write(&log))?;
    let mut command = make(tree);
    command.arg(format!("-j{jobs}")).arg(IMAGE).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors);
    let status = command.spawn().and_then(|mut child| {
        child.stdout.take().into_iter().for_each(show_progress);
        child.wait()
    });
    match status.map_err(|source| tool::cannot_start(&command, source))? {
        status if status.success() => Ok(()),
        status => {
            let complaint = fs::read_to_string(log).unwrap_or_default();
            Err(tool::Error::Failed { tool: "make".into(), status, complaint }.into())
        }
    }
}

fn show_progress(output: impl io::Read) {
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} to go");
    let bar = ProgressBar::new(STEPS).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
    lines.filter(|line| line.ends_with(b".o")).for_each(|_| bar.inc(1));
    bar.finish_and_clear();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_that_kconfig_drops_is_named() {
        assert_eq!(dropped_option(CONFIG), None);
        let without = CONFIG.replace("CONFIG_FUTEX=y", "# CONFIG_FUTEX is not set");
        assert_eq!(dropped_option(&without), Some("CONFIG_FUTEX=y"));
    }
}
