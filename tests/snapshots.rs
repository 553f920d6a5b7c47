//! QEMU's snapshots: made once, shared safely, and made again when they cannot be trusted.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::support::{Run, Running, scratch, soak, vm_backends};

/// A run with a cache of its own, which prints something that differs with each boot.
fn run(cache: &Path) -> Run {
    let kernel = irs_vmm::kernel::choose(None).ok().unwrap();
    let run =
        Run::on("qemu").host_env("XDG_CACHE_HOME", cache).option("--kernel", kernel).option("--vcpus", "1");
    // The agent made this directory before any snapshot was taken.
    run.program("stat").arg("--format=%y").arg("/dev/shm")
}

fn boot_of(run: Run) -> String {
    run.finish().expect(0).stdout()
}

fn entries(cache: &Path) -> Vec<PathBuf> {
    let folders = fs::read_dir(cache.join("irs-vmm/snapshots")).into_iter().flatten();
    folders.map(|folder| folder.unwrap().path()).collect()
}

fn has_qemu() -> bool {
    vm_backends().contains(&"qemu")
}

#[test]
fn runs_share_one_boot_until_its_snapshot_is_damaged() {
    if !has_qemu() {
        return;
    }
    let cache = scratch();
    let cache = cache.path();

    // A run that is killed while it holds the right to make the snapshot.
    let killed = run(cache).start();
    while entries(cache).is_empty() && killed.is_running() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    killed.signal(Signal::KILL);
    killed.finish();

    let eight: Vec<_> = (0..8).map(|_| run(cache).start()).collect();
    let mut boots: Vec<_> =
        eight.into_iter().map(Running::finish).map(|done| done.expect(0).stdout()).collect();
    boots.dedup();
    assert_eq!((boots.len(), entries(cache).len()), (1, 1), "{boots:?}");

    let entry = entries(cache).remove(0);
    let open = |name| File::options().write(true).open(entry.join(name)).unwrap();
    let damages: [&dyn Fn(); _] = [
        &|| open("ram").write_all_at(b"damage", 16 << 20).unwrap(),
        &|| open("state").set_len(1000).unwrap(),
        &|| open("ram").set_len(1 << 20).unwrap(),
        &|| fs::remove_file(entry.join("manifest.json")).unwrap(),
    ];
    for damage in &damages[..soak(1, damages.len())] {
        damage();
        let remade = boot_of(run(cache));
        assert!(!boots.contains(&remade), "a damaged snapshot was used");
        assert_eq!(boot_of(run(cache)), remade);
        boots.push(remade);
    }
    assert!(!boots.contains(&boot_of(run(cache).flag("--no-snapshot"))));
}

#[test]
fn a_panic_during_boot_leaves_no_snapshot() {
    if has_qemu() {
        let cache = scratch();
        let done = run(cache.path()).option("--cmdline", "rdinit=/absent").finish();
        done.expect(125).says("panicked during boot").says("Kernel panic");
        assert_eq!(entries(cache.path()).len(), 0);
    }
}
