//! Tells an intact entry from a damaged one, without reading guest RAM on every run.
//!
//! The manifest has each file's hash, and a stamp of the file's identity and times when that hash was last
//! confirmed. Any write through the file system changes the stamp. So does restarting the host, which
//! covers writes lost in a power cut and lets us do without `fsync`. A large file is hashed again only when
//! its stamp differs; a small one always is.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::SeekFrom;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::cache::Key;
use crate::cache::atomic::{self, PendingFile};

pub const NAME: &str = "manifest.json";
pub const PAGE: usize = 4096;
const BLOCK: usize = 64 * PAGE;
const ALWAYS_HASHED_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Record {
    hash: String,
    stamp: String,
}

type Manifest = BTreeMap<String, Record>;

/// Names the files in `folder`, then writes their manifest.
pub fn publish(folder: &Path, files: BTreeMap<String, PendingFile>) -> io::Result<()> {
    // The slow part comes while the files are still nameless.
    let hashes = files.iter().map(|(name, file)| hash(name, file.file())).collect::<io::Result<Vec<_>>>()?;
    let mut manifest = Manifest::new();
    for ((name, file), hash) in files.into_iter().zip(hashes) {
        let file = file.commit()?;
        // File times are coarse: from "now", a write in the same tick would not move them.
        file.set_modified(SystemTime::UNIX_EPOCH)?;
        manifest.insert(name, Record { hash, stamp: stamp(&file)? });
    }
    save(folder, &manifest)
}

/// Opens all of an entry's files, if they are intact, and marks the entry as just used.
pub fn open(folder: &Path) -> io::Result<BTreeMap<String, File>> {
    let mut manifest: Manifest = serde_json::from_slice(&fs::read(folder.join(NAME))?)?;
    let mut files = BTreeMap::new();
    let mut restamped = false;
    for (name, record) in &mut manifest {
        let file = File::open(folder.join(name))?;
        let stamp = stamp(&file)?;
        let touched = stamp != record.stamp;
        if (touched || file.metadata()?.len() <= ALWAYS_HASHED_BYTES) && hash(name, &file)? != record.hash {
            return Err(io::ErrorKind::InvalidData.into());
        }
        restamped |= touched;
        record.stamp = stamp;
        files.insert(name.clone(), file);
    }
    // Both only save time later. At worst they replace a newer manifest, whose entry is then made again.
    if restamped {
        let _ = save(folder, &manifest);
    }
    let _ = File::open(folder.join(NAME)).and_then(|file| file.set_modified(SystemTime::now()));
    Ok(files)
}

fn save(folder: &Path, manifest: &Manifest) -> io::Result<()> {
    atomic::write(&folder.join(NAME), &serde_json::to_vec_pretty(manifest)?)
}

fn stamp(file: &File) -> io::Result<String> {
    let boot = fs::read("/proc/sys/kernel/random/boot_id")?;
    Ok(Key::new("stamp").bytes(boot).identity(&file.metadata()?).to_string())
}

/// Hashes the blocks that are not all zeros, so holes are skipped and yet do not count.
fn hash(name: &str, file: &File) -> io::Result<String> {
    let length = file.metadata()?.len();
    let mut key = Key::new("blake3").bytes(name).number(length);
    let mut buffer = vec![0; BLOCK];
    let mut offset = 0;
    while offset < length {
        offset = match rustix::fs::seek(file, SeekFrom::Data(offset)) {
            Ok(data) => data - data % BLOCK as u64,
            Err(Errno::NXIO) => break,
            Err(error) => return Err(error.into()),
        };
        let block = &mut buffer[..length.saturating_sub(offset).min(BLOCK as u64) as usize];
        file.read_exact_at(block, offset)?;
        if !block.chunks(PAGE).all(is_zero) {
            key = key.number(offset).bytes(block);
        }
        offset += BLOCK as u64;
    }
    rustix::fs::seek(file, SeekFrom::Start(0))?;
    Ok(key.to_string())
}

pub fn is_zero(page: &[u8]) -> bool {
    page == &[0; PAGE][..page.len()]
}
