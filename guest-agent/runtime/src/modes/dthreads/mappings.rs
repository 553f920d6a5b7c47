//! Mappings and signals, once threads are processes. Each pointer is the program's, and is used as its call may use it.

#![allow(unsafe_op_in_unsafe_fn)]

use alloc::collections::BTreeMap;
use core::ffi::{c_int, c_void};

use super::layout::is_versioned;
use super::refuse;
use crate::core::mode::Mapping;
use crate::core::thread::{self, ThreadState};
use crate::core::{run, scheduler};
use crate::os::errno::fail_with;
use crate::os::lock::Mutex;
use crate::os::sys::{self, PAGE};

/// The length of each mapping that [`map`] has taken from the heap.
static MAPPINGS: Mutex<BTreeMap<usize, usize>> = Mutex::new(BTreeMap::new());

/// Gives `None` if libc can do it.
pub unsafe fn change(request: Mapping) -> Option<isize> {
    match request {
        Mapping::Map { address, length, access, flags, fd, offset } => {
            run::get().is_isolated.then(|| map(address, length, access, flags, fd, offset) as isize)
        }
        Mapping::Unmap { address, length } => unmap(address, length),
        Mapping::Protect { address, access } => protect(address, access),
        Mapping::Advise { address, length, advice } => advise(address, length, advice),
    }
}

/// A real mapping would exist in one process only. So it is a block of the heap, with a copy of the file.
unsafe fn map(
    address: *mut c_void,
    length: usize,
    access: c_int,
    flags: c_int,
    fd: c_int,
    offset: i64,
) -> *mut c_void {
    let is_file = flags & libc::MAP_ANONYMOUS == 0;
    let writes_file = is_file && flags & libc::MAP_SHARED != 0 && access & libc::PROT_WRITE != 0;
    if writes_file || access & libc::PROT_EXEC != 0 {
        refuse("maps code, or a file for writing, after it has created a thread");
    }
    let Some(length) = length.checked_next_multiple_of(PAGE).filter(|&length| length != 0) else {
        return fail_with::<isize>(libc::EINVAL) as _;
    };
    let (start, is_zero) = if flags & libc::MAP_FIXED == 0 {
        let Some(block) =
            thread::current().and_then(|me| me.local().with_heap(|heap| heap.allocate(length, PAGE)))
        else {
            return fail_with::<isize>(libc::ENOMEM) as _;
        };
        MAPPINGS.lock().insert(block.0, length);
        (block.0 as *mut c_void, block.1)
    } else if is_versioned(address.addr()) {
        (address, false)
    } else {
        refuse("maps memory at an address of its own after it has created a thread")
    };
    if !is_zero {
        start.write_bytes(0, length);
    }
    let mut done = 0;
    while is_file && done < length {
        match sys::call(
            libc::SYS_pread64,
            [fd as usize, start.addr() + done, length - done, offset as usize + done],
        ) {
            0 => break,
            read @ 1.. => done += read as usize,
            error => return (unmap(start, length), fail_with::<isize>(-error as c_int)).1 as _,
        }
    }
    start
}

/// Gives `None` if libc can send the signal.
pub fn kill_thread(handle: libc::pthread_t, signal: c_int) -> Option<c_int> {
    thread::current().filter(|_| run::get().is_isolated)?;
    let target = ThreadState::of(scheduler::lock().handles.get(&handle)?.thread).kernel_id() as usize;
    // SAFETY: the call takes no pointer.
    let error = -unsafe { sys::call(libc::SYS_tgkill, [target, target, signal as usize]) } as c_int;
    // A thread that has ended, and is yet to be joined, is still there for libc.
    Some(if error == libc::ESRCH { 0 } else { error })
}

/// Each of these three gives `None` for memory of which threads have no views.
unsafe fn unmap(address: *mut c_void, length: usize) -> Option<isize> {
    let mut mappings = is_versioned(address.addr()).then(|| MAPPINGS.lock())?;
    if mappings.get(&address.addr()).copied() == length.checked_next_multiple_of(PAGE) {
        mappings.remove(&address.addr());
        thread::current().map(|me| me.local().with_heap(|heap| heap.release(address.addr())));
    }
    Some(0)
}

/// A view must stay readable and writable throughout.
fn protect(address: *mut c_void, access: c_int) -> Option<isize> {
    is_versioned(address.addr()).then(|| match access & libc::PROT_EXEC {
        0 => 0,
        _ => refuse("makes memory executable after it has created a thread"),
    })
}

unsafe fn advise(address: *mut c_void, length: usize, advice: c_int) -> Option<isize> {
    is_versioned(address.addr()).then(|| {
        if advice == libc::MADV_DONTNEED {
            address.write_bytes(0, length.next_multiple_of(PAGE));
        }
        0
    })
}
