//! The program's heap. What a thread that we do not schedule asks for, libc serves.

use core::ffi::{c_int, c_void};
use core::ptr;

use crate::heap::{self, ARENAS};
use crate::sys::{self, PAGE};
use crate::tls;

unsafe extern "C" {
    fn __libc_malloc(size: usize) -> *mut c_void;
    fn __libc_calloc(count: usize, size: usize) -> *mut c_void;
    fn __libc_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn __libc_memalign(align: usize, size: usize) -> *mut c_void;
    fn __libc_free(block: *mut c_void);
}

#[inline]
pub fn allocate(size: usize, align: usize) -> Option<(*mut c_void, bool)> {
    let (address, zeroed) = tls::context()?.own().with_heap(|heap| heap.allocate(size, align))?;
    Some((address as *mut c_void, zeroed))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn malloc(size: usize) -> *mut c_void {
    allocate(size, 1).map_or_else(|| __libc_malloc(size), |(block, _)| block)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    match count.checked_mul(size).and_then(|total| allocate(total, 1)) {
        Some((block, true)) => block,
        Some((block, false)) => libc::memset(block, 0, count * size),
        None => __libc_calloc(count, size),
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn free(block: *mut c_void) {
    if !ARENAS.contains(&block.addr()) {
        __libc_free(block);
    } else if tls::context().is_some_and(|me| !me.own().with_heap(|heap| heap.release(block.addr()))) {
        sys::write_error(b"free(): double free or invalid pointer\n");
        libc::abort();
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    if block.is_null() {
        return malloc(size);
    }
    if !ARENAS.contains(&block.addr()) {
        return __libc_realloc(block, size);
    }
    let room = heap::usable_size(block.addr());
    if size != 0 && (room / 4..=room).contains(&size) {
        return block;
    }
    let moved = if size == 0 { ptr::null_mut() } else { malloc(size) };
    if !moved.is_null() {
        libc::memcpy(moved, block, size.min(room));
    }
    if size == 0 || !moved.is_null() {
        free(block);
    }
    moved
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    let ours = align.checked_next_power_of_two().and_then(|align| allocate(size, align));
    ours.map_or_else(|| __libc_memalign(align, size), |(block, _)| block)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    memalign(align, size)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn valloc(size: usize) -> *mut c_void {
    memalign(PAGE, size)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_memalign(place: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = memalign(align, size);
    if block.is_null() {
        return libc::ENOMEM;
    }
    *place = block;
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    if ARENAS.contains(&block.addr()) {
        heap::usable_size(block.addr())
    } else {
        real!(malloc_usable_size(block))
    }
}
