use std::os::unix::fs::MetadataExt;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::*;

const MIB: usize = 1 << 20;

fn store(limit_mib: usize) -> (TempDir, Store) {
    let home = tempfile::tempdir().unwrap();
    let store = Store { folder: home.path().join("snapshots"), limit_bytes: (limit_mib * MIB) as u64 };
    (home, store)
}

fn key(number: u32) -> Key {
    Key::new("test").number(number)
}

/// 16 MiB, of which 2 are used.
fn ram() -> Vec<u8> {
    let mut ram = vec![0; 16 * MIB];
    ram[MIB..3 * MIB].fill(7);
    ram
}

fn draft(store: &Store, number: u32) -> Draft {
    let Lookup::Missing(draft) = store.lookup(&key(number)) else { panic!("entry {number} is not missing") };
    fill(draft)
}

fn fill(mut draft: Draft) -> Draft {
    draft.write("ram", &ram()).unwrap();
    draft.write("state", b"registers").unwrap();
    draft
}

fn is_found(store: &Store, number: u32) -> bool {
    matches!(store.lookup(&key(number)), Lookup::Found(_))
}

fn path(store: &Store, number: u32) -> PathBuf {
    store.folder.join(key(number).to_string())
}

#[test]
fn an_entry_comes_back_as_written_and_sparse() {
    let (_home, store) = store(64);
    draft(&store, 1).publish().unwrap();
    let Lookup::Found(entry) = store.lookup(&key(1)) else { panic!("not found") };
    assert!(entry.read("ram").unwrap() == ram());
    assert_eq!(io::read_to_string(entry.file("state").unwrap()).unwrap(), "registers");
    assert!(entry.file("ram").unwrap().metadata().unwrap().blocks() * 512 < 3 * MIB as u64);
    assert!(!is_found(&store, 2));
    store.discard(&key(1));
    assert!(!is_found(&store, 1));
}

#[test]
fn damage_is_noticed() {
    type Damage = fn(&File) -> io::Result<()>;
    let flip_and_hide: Damage = |file| {
        file.write_all_at(&[6], 2 * MIB as u64)?;
        file.set_modified(std::time::UNIX_EPOCH + Duration::from_nanos(1))
    };
    let cases: [(&str, Damage); 6] = [
        ("ram", |file| file.write_all_at(&[6], 2 * MIB as u64)),
        ("ram", |file| file.write_all_at(&[1], 9 * MIB as u64)),
        ("ram", flip_and_hide),
        ("ram", |file| file.set_len(8 * MIB as u64)),
        ("state", |file| file.write_all_at(b"R", 0)),
        (manifest::NAME, |file| file.set_len(20)),
    ];
    let (_home, store) = store(64);
    for (case, (name, damage)) in cases.into_iter().enumerate() {
        draft(&store, 1).publish().unwrap();
        damage(&File::options().write(true).open(path(&store, 1).join(name)).unwrap()).unwrap();
        assert!(!is_found(&store, 1), "case {case}");
    }
}

#[test]
fn a_copy_without_holes_is_still_good() {
    let (_home, store) = store(64);
    draft(&store, 1).publish().unwrap();
    crate::cache::atomic::write(&path(&store, 1).join("ram"), &ram()).unwrap();
    assert!(is_found(&store, 1));
}

#[test]
fn one_of_eight_builds_and_the_rest_wait() {
    let (_home, store) = store(64);
    let (start, builds) = (Barrier::new(8), AtomicU32::new(0));
    let run = || {
        start.wait();
        let entry = match store.lookup(&key(1)) {
            Lookup::Found(entry) => entry,
            Lookup::Missing(draft) => {
                builds.fetch_add(1, Ordering::Relaxed);
                fill(draft).publish().unwrap()
            }
            Lookup::Unavailable => panic!("unavailable"),
        };
        assert_eq!(entry.read("state").unwrap(), b"registers");
    };
    thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(run))));
    assert_eq!(builds.into_inner(), 1);
}

#[test]
fn a_draft_has_no_files_to_leave_behind() {
    let (_home, store) = store(64);
    let unfinished = draft(&store, 1);
    assert_eq!(fs::read_dir(path(&store, 1)).unwrap().count(), 0);
    drop(unfinished);
    assert!(!path(&store, 1).exists());
}

#[test]
fn eviction_takes_the_least_recently_used_and_spares_users_and_builders() {
    let (_home, store) = store(5);
    fs::create_dir_all(path(&store, 9)).unwrap();
    let in_the_making = draft(&store, 4);
    draft(&store, 1).publish().unwrap();
    let in_use = draft(&store, 2).publish().unwrap();
    assert!(is_found(&store, 1));
    draft(&store, 3).publish().unwrap();

    assert_eq!([1, 2, 3, 4, 9].map(|entry| path(&store, entry).exists()), [true, false, true, true, false]);
    assert!(in_use.read("ram").unwrap() == ram());
    in_the_making.publish().unwrap();
}

#[test]
fn a_store_that_cannot_be_made_is_unavailable() {
    let (_home, store) = store(64);
    fs::write(&store.folder, "").unwrap();
    assert!(matches!(store.lookup(&key(1)), Lookup::Unavailable));
}
