//! The runtime's files on the host, where compilers and natively run programs find them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::cache::{self, DATA, Key};
use crate::embedded;

pub const SONAME: &str = "libirs.so";

/// The C library's functions that touch the caller's memory. The runtime has a `__wrap_NAME` for each.
const WRAPPED: [&str; 13] = [
    "memcpy",
    "memmove",
    "memset",
    "memcmp",
    "bcmp",
    "strlen",
    "strcpy",
    "strncpy",
    "strcmp",
    "strncmp",
    "__memcpy_chk",
    "__memmove_chk",
    "__memset_chk",
];

/// Puts one file into a folder named after its contents, so that what was built against one version of
/// irs-vmm keeps working beside another.
pub fn install(name: &str, contents: &[u8]) -> Result<PathBuf, cache::Error> {
    DATA.file(Path::new(&Key::new("runtime").bytes(contents).to_string()).join(name), contents)
}

/// The arguments that let the compiler find a header. As a system header it stays out of `-MMD`'s lists.
pub fn system_header(name: &str, text: &str) -> Result<[OsString; 2], cache::Error> {
    Ok(["-isystem".into(), folder_of(install(name, text.as_bytes())?).into()])
}

/// The compiler driver's arguments that link instrumented code to the runtime.
pub fn link_arguments() -> Result<Vec<OsString>, cache::Error> {
    let library = install(SONAME, embedded::RUNTIME)?;
    // The program names the library even if it has no hooks, since that is how we know it.
    let for_linker: [OsString; 6] = [
        "--push-state".into(),
        "--no-as-needed".into(),
        library.clone().into(),
        "--pop-state".into(),
        "-rpath".into(),
        folder_of(library).into(),
    ];
    // Unlike -Wl, -Xlinker leaves the commas in a path alone.
    let mut arguments: Vec<_> = for_linker.into_iter().flat_map(|word| ["-Xlinker".into(), word]).collect();
    arguments.push(format!("-Wl,--wrap={}", WRAPPED.join(",--wrap=")).into());
    Ok(arguments)
}

fn folder_of(mut file: PathBuf) -> PathBuf {
    file.pop();
    file
}
