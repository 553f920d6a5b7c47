//! Picks a module and those that it needs out of an unpacked kernel package.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use object::{Object, ObjectSection};

use crate::cache::CACHE;
use crate::error::Failure;
use crate::tool;

/// Moves `module` and its dependencies from among `files` into `folder`, uncompressed, as `00-first.ko`,
/// `01-second.ko` and so on. A module that is not among them is taken to be built in.
pub fn collect(module: &str, files: &[PathBuf], folder: &Path) -> Result<(), Failure> {
    fs::create_dir(folder).map_err(CACHE.cannot_write(folder))?;
    Collector { files, folder, seen: Vec::new(), kept: 0 }.add(module)
}

struct Collector<'a> {
    files: &'a [PathBuf],
    folder: &'a Path,
    seen: Vec<String>,
    kept: usize,
}

impl Collector<'_> {
    fn add(&mut self, module: &str) -> Result<(), Failure> {
        // The kernel makes no difference between the two.
        let module = module.replace('_', "-");
        if self.seen.contains(&module) {
            return Ok(());
        }
        self.seen.push(module.clone());
        let Some(file) = self.files.iter().find(|file| module_name(file).as_ref() == Some(&module)) else {
            return Ok(());
        };
        let file = uncompress(file)?;
        for dependency in dependencies(&fs::read(&file).unwrap_or_default()).unwrap_or_default() {
            self.add(&dependency)?;
        }
        let kept = self.folder.join(format!("{:02}-{module}.ko", self.kept));
        self.kept += 1;
        Ok(fs::rename(file, kept).map_err(CACHE.cannot_write(self.folder))?)
    }
}

fn module_name(file: &Path) -> Option<String> {
    Some(file.file_name()?.to_str()?.split_once(".ko")?.0.replace('_', "-"))
}

fn uncompress(file: &Path) -> Result<PathBuf, tool::Error> {
    let program = match file.extension().and_then(|extension| extension.to_str()) {
        Some("xz") => "xz",
        Some("zst") => "zstd",
        Some("gz") => "gzip",
        _ => return Ok(file.into()),
    };
    // Only the tests need modules, so a missing tool must not cost a user the kernel.
    if tool::in_path(program).is_empty() {
        return Ok(file.into());
    }
    tool::output(Command::new(program).arg("-d").arg(file))?;
    Ok(file.with_extension(""))
}

fn dependencies(module: &[u8]) -> Option<Vec<String>> {
    let info = object::File::parse(module).ok()?.section_by_name(".modinfo")?.data().ok()?;
    let list = info.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(b"depends="))?;
    Some(str::from_utf8(list).ok()?.split_terminator(',').map(String::from).collect())
}
