//! Puts the guest's files back as they were, after an execution.
//!
//! Every file's time is set far enough back that any change shows, so an execution that writes nothing
//! costs one `lstat` for each file and directory.

use alloc::collections::BTreeMap;
use alloc::ffi::CString;
use alloc::vec::Vec;
use core::ffi::{CStr, c_int};
use core::mem;

use super::layer::{self, Layer};
use super::server::{fail, memory_file};
use crate::os::sys;

const SHARED_MEMORY: &CStr = c"/dev/shm";
/// Libraries, our own files and what is no file. A working directory in one of these is kept all the same.
const LEFT_ALONE: [&CStr; 8] = [c"/proc", c"/dev", c"/irs", c"/usr", c"/lib", c"/lib64", c"/bin", c"/sbin"];

pub struct Files {
    /// Parents sort before their children.
    saved: BTreeMap<CString, Saved>,
    contents: c_int,
    /// Stands in for all but `/dev/shm`.
    layer: Option<Layer>,
}

struct Saved {
    status: libc::stat,
    /// Where its bytes are in the contents.
    offset: i64,
    link_target: Vec<u8>,
}

impl Files {
    /// Saves nothing unless the root is the guest's own. The program is process 2 only there.
    pub fn save() -> Self {
        let mut files = Self { saved: BTreeMap::new(), contents: memory_file(c"files"), layer: None };
        if sys::process_id() == 2 {
            let mut buffer = [0; 4096];
            let here = CString::new(sys::read_link(c"/proc/self/cwd", &mut buffer)).unwrap_or_default();
            files.layer = Layer::over_shares(&here);
            let roots =
                if files.layer.is_some() { &[SHARED_MEMORY][..] } else { &[c"/", SHARED_MEMORY, &here] };
            roots.iter().for_each(|&root| files.save_tree(root.into()));
        }
        files
    }

    fn save_tree(&mut self, path: CString) {
        let Some(mut status) = status_of(&path).filter(|_| !self.saved.contains_key(&path)) else { return };
        // SAFETY: the calls take a C string and descriptors of ours.
        let offset = unsafe {
            let offset = libc::lseek(self.contents, 0, libc::SEEK_CUR);
            if is(&status, libc::S_IFREG) {
                let file = libc::open(path.as_ptr(), libc::O_RDONLY);
                copy(self.contents, file, 0, status.st_size);
                libc::close(file);
            }
            offset
        };
        if is(&status, libc::S_IFDIR) {
            entries(&path).into_iter().for_each(|entry| self.save_tree(entry));
        }
        // SAFETY: the kernel writes no more than the time.
        let now = unsafe { sys::call(libc::SYS_time, [0]) } as i64;
        status.st_mtime = status.st_mtime.min(now - 1);
        set_time(&path, &status);
        let link_target = sys::read_link(&path, &mut [0; 4096]).into();
        self.saved.insert(path, Saved { status, offset, link_target });
    }

    /// Gives whether any file that was there had been changed.
    pub fn restore(&mut self) -> bool {
        self.layer.iter().filter(|_| !entries(layer::UPPER).is_empty()).for_each(Layer::renew);
        let stamp = |it: &libc::stat| (it.st_ino, it.st_mode, it.st_size, it.st_mtime, it.st_mtime_nsec);
        let (mut restored, mut has_changed) = (Vec::new(), false);
        for (path, saved) in &self.saved {
            let now = status_of(path);
            if now.as_ref().map(stamp) == Some(stamp(&saved.status)) {
                continue;
            }
            if now.is_some_and(|now| is(&now, libc::S_IFDIR)) && is(&saved.status, libc::S_IFDIR) {
                entries(path)
                    .iter()
                    .filter(|&entry| !self.saved.contains_key(entry))
                    .for_each(|it| remove(it));
            } else {
                remove(path);
                self.create(path, saved);
                has_changed = true;
            }
            restored.push(path.clone());
        }
        for path in restored {
            let Some(Saved { status, .. }) = self.saved.get_mut(&path) else { continue };
            if !is(status, libc::S_IFLNK) {
                // SAFETY: the path is a C string.
                unsafe { libc::chmod(path.as_ptr(), status.st_mode) };
            }
            set_time(&path, status);
            *status = status_of(&path).unwrap_or_else(|| fail("restore a file"));
        }
        has_changed
    }

    fn create(&self, path: &CStr, Saved { status, offset, link_target }: &Saved) {
        // SAFETY: the calls take C strings and descriptors of ours.
        unsafe {
            match status.st_mode & libc::S_IFMT {
                libc::S_IFDIR => libc::mkdir(path.as_ptr(), status.st_mode),
                libc::S_IFLNK => {
                    libc::symlink(CString::new(&**link_target).unwrap_or_default().as_ptr(), path.as_ptr())
                }
                libc::S_IFREG => {
                    let file = libc::creat(path.as_ptr(), status.st_mode);
                    copy(file, self.contents, *offset, status.st_size);
                    libc::close(file)
                }
                _ => libc::mknod(path.as_ptr(), status.st_mode, status.st_rdev),
            };
        }
    }

    /// For an execution, which has no use for them and no time to free them.
    pub fn close(self) {
        self.layer.iter().for_each(Layer::enter);
        // SAFETY: the descriptor is ours.
        unsafe { libc::close(self.contents) };
        mem::forget(self.saved);
    }
}

fn is(status: &libc::stat, kind: libc::mode_t) -> bool {
    status.st_mode & libc::S_IFMT == kind
}

fn status_of(path: &CStr) -> Option<libc::stat> {
    // SAFETY: zeroes are a valid status, which is all that the kernel writes.
    unsafe {
        let mut status = mem::zeroed::<libc::stat>();
        (sys::call(libc::SYS_lstat, [path.as_ptr().addr(), (&raw mut status).addr()]) == 0).then_some(status)
    }
}

fn set_time(path: &CStr, status: &libc::stat) {
    let times = [libc::timespec { tv_sec: status.st_mtime, tv_nsec: status.st_mtime_nsec }; 2];
    // SAFETY: the call reads a C string and two times.
    unsafe { libc::utimensat(libc::AT_FDCWD, path.as_ptr(), times.as_ptr(), libc::AT_SYMLINK_NOFOLLOW) };
}

fn copy(to: c_int, from: c_int, mut offset: i64, length: i64) {
    let end = offset + length;
    while offset < end {
        // SAFETY: the call writes the offset alone.
        if unsafe { libc::sendfile(to, from, &raw mut offset, (end - offset) as usize) } <= 0 {
            fail("copy a file");
        }
    }
}

/// The paths in a directory, but for those that are left alone.
fn entries(directory: &CStr) -> Vec<CString> {
    let parent = directory.to_bytes().strip_suffix(b"/").unwrap_or(directory.to_bytes());
    let mut paths = Vec::new();
    // SAFETY: each entry is used before the next is read, and the stream is closed last.
    unsafe {
        let stream = libc::opendir(directory.as_ptr());
        if stream.is_null() {
            return paths;
        }
        while let Some(entry) = libc::readdir(stream).as_ref() {
            let name = CStr::from_ptr(entry.d_name.as_ptr());
            if name != c"." && name != c".." {
                paths.extend(CString::new([parent, b"/", name.to_bytes()].concat()));
            }
        }
        libc::closedir(stream);
    }
    paths.retain(|path| !LEFT_ALONE.contains(&&**path));
    paths
}

fn remove(path: &CStr) {
    if status_of(path).is_some_and(|status| is(&status, libc::S_IFDIR)) {
        entries(path).iter().for_each(|entry| remove(entry));
    }
    // SAFETY: the path is a C string.
    unsafe { libc::remove(path.as_ptr()) };
}
