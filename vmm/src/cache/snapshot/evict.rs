//! Keeps the store within its size.

use std::cmp::Reverse;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::manifest;
use crate::cache::lock;

/// Removes what killed builders left, and the least recently used entries beyond `limit_bytes`.
/// Entries that are being made are locked, and stay.
pub fn shrink(store: &Path, limit_bytes: u64) {
    let last_use = |entry: &Path| fs::metadata(entry.join(manifest::NAME)).and_then(|it| it.modified()).ok();
    let mut entries: Vec<_> = children(store).map(|entry| entry.path()).collect();
    entries.sort_by_cached_key(|entry| Reverse(last_use(entry)));

    let mut total = 0;
    for entry in entries {
        total += disk_bytes(&entry);
        let unwanted = || total > limit_bytes || last_use(&entry).is_none();
        // Asked again under the lock, as its builder may have just finished.
        if unwanted()
            && let Ok(Some(folder)) = lock::Folder::try_take(entry.clone())
            && unwanted()
        {
            folder.remove();
        }
    }
}

fn disk_bytes(entry: &Path) -> u64 {
    children(entry).filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

fn children(folder: &Path) -> impl Iterator<Item = fs::DirEntry> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}
