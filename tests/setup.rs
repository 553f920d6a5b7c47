//! `irs-vmm doctor`, `kernel get` and `kernel path`, and caches that cannot be used.

use std::fs;

use crate::support::{Run, scratch};

#[test]
fn the_fetched_kernel_is_found_without_fetching_it_again() {
    let cache = scratch();
    let kernel = cache.path().join("irs-vmm/kernels/stock/vmlinuz");
    fs::create_dir_all(kernel.parent().unwrap()).unwrap();
    fs::write(&kernel, "a kernel").unwrap();
    for command in ["get", "path"] {
        let run = Run::new(["kernel", command]).host_env("XDG_CACHE_HOME", cache.path()).host_env("PATH", "");
        assert_eq!(run.finish().expect(0).stdout(), format!("{}\n", kernel.display()));
    }
}

#[test]
fn a_kernel_that_cannot_be_fetched_gets_one_clear_message() {
    let cache = scratch();
    let get = || Run::new(["kernel", "get"]).host_env("PATH", "");
    get().host_env("XDG_CACHE_HOME", cache.path()).finish().expect(125).says("needs apt").says("--kernel");
    assert_eq!(fs::read_dir(cache.path().join("irs-vmm/kernels")).unwrap().count(), 0);
    get().host_env("XDG_CACHE_HOME", "/dev/null").finish().expect(125).says("set XDG_CACHE_HOME");
}

#[test]
fn doctor_names_what_is_missing_and_its_mend() {
    let healthy = Run::new(["doctor"]).finish().expect(0).stdout();
    assert!(healthy.contains("ok  cache") && healthy.contains("ok  cc"), "{healthy}");

    let bare =
        Run::new(["doctor"]).host_env("PATH", "").host_env("XDG_CACHE_HOME", "/dev/null").finish().stdout();
    for words in ["NO  QEMU", "qemu-system-x86", "NO  cache", "XDG_CACHE_HOME", "NO  cc", "IRS_CC"] {
        assert!(bare.contains(words), "{words:?} is missing from\n{bare}");
    }
}
