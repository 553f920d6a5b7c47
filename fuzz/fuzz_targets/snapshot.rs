//! A damaged snapshot is missing, and never gives other bytes than were saved.

#![no_main]

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use irs_vmm::cache::snapshot::{self, Lookup, Store};
use irs_vmm::cache::{CACHE, Key};
use tempfile::TempDir;

const FILES: [(&str, &[u8]); 2] = [("ram", &[7; 5000]), ("state", b"registers")];

static HOME: LazyLock<TempDir> = LazyLock::new(|| {
    let home = tempfile::tempdir().unwrap();
    // SAFETY: no other thread uses the environment.
    unsafe { std::env::set_var("XDG_CACHE_HOME", home.path()) };
    home
});

// Each edit names a file and an offset. It writes its bytes there, or with none cuts the file off.
libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, u16, &[u8])>| {
    LazyLock::force(&HOME);
    let key = Key::new("fuzz");
    Store::of_user().unwrap().discard(&key);
    let Lookup::Missing(mut draft) = snapshot::lookup(&key) else { panic!("a discarded entry is there") };
    FILES.iter().for_each(|(name, bytes)| draft.write(name, bytes).unwrap());
    draft.publish().unwrap();

    let folder = CACHE.path("snapshots").unwrap().join(key.to_string());
    for (file, offset, bytes) in edits {
        let path = folder.join(["manifest.json", "ram", "state"][usize::from(file) % 3]);
        let offset = u64::from(offset) % (fs::metadata(&path).unwrap().len() + 1);
        let file = File::options().write(true).open(path).unwrap();
        if bytes.is_empty() { file.set_len(offset) } else { file.write_all_at(bytes, offset) }.unwrap();
    }
    match snapshot::lookup(&key) {
        Lookup::Found(entry) => {
            FILES
                .iter()
                .for_each(|(name, saved)| assert!(entry.read(name).ok().is_none_or(|read| read == *saved)));
        }
        Lookup::Missing(_) => {}
        Lookup::Unavailable => panic!("damage has made the store unusable"),
    }
});
