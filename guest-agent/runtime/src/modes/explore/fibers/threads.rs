//! The program's threads as fibers of one kernel thread.
//!
//! libc makes and ends each as it would a kernel thread, so its local storage and destructors are libc's own. Only the
//! `clone` and the `exit` are ours.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ffi::c_int;

use irs_sched::Thread;

use super::{context, decline, thread_pointer};
use crate::os::lock::Mutex;

/// What libc's `pthread_create` asks of `clone`.
const THREAD_FLAGS: c_int = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_CLEARTID;

static FIBERS: Mutex<Fibers> =
    Mutex::new(Fibers { all: Vec::new(), current: 1, woken: VecDeque::new(), is_creating: None });

/// What the kernel would keep for a thread.
#[derive(Clone, Copy, Default)]
pub struct Fiber {
    stack_pointer: usize,
    thread_pointer: usize,
    /// The word that its end clears, or 0 for the first thread.
    id_address: usize,
    pub id: i32,
    pub signal_mask: u64,
    /// As the kernel's `stack_t`.
    pub signal_stack: [usize; 3],
    pub robust_list: usize,
}

struct Fibers {
    /// By thread number.
    all: Vec<Fiber>,
    current: Thread,
    woken: VecDeque<Thread>,
    /// The thread that the next `clone` is for.
    is_creating: Option<Thread>,
}

/// The arguments of a `clone`.
pub struct Birth {
    pub flags: usize,
    pub stack_top: usize,
    pub parent_id_address: usize,
    pub id_address: usize,
    pub thread_pointer: usize,
}

pub const NO_SIGNAL_STACK: [usize; 3] = [0, libc::SS_DISABLE as usize, 0];

/// Makes the caller the first fiber.
pub fn adopt(id: i32, signal_mask: u64, signal_stack: [usize; 3]) {
    let first = Fiber { id, signal_mask, signal_stack, ..Fiber::default() };
    FIBERS.lock().all = [Fiber::default(), first].into();
}

pub fn with_current<R>(act: impl FnOnce(&mut Fiber) -> R) -> R {
    let fibers = &mut *FIBERS.lock();
    act(&mut fibers.all[fibers.current as usize])
}

pub fn expect(thread: Thread) {
    FIBERS.lock().is_creating = Some(thread);
}

/// Gives the new thread's id. It first runs when it is woken.
///
/// # Safety
/// All must come from libc's call of `clone`, which goes on at `resume`.
pub unsafe fn create(birth: Birth, id: i32, registers: [usize; 6], resume: usize) -> i32 {
    let fibers = &mut *FIBERS.lock();
    let Some(thread) = fibers.is_creating.take().filter(|_| birth.flags == THREAD_FLAGS as usize) else {
        decline()
    };
    let signal_mask = fibers.all[fibers.current as usize].signal_mask;
    fibers.all.resize(thread as usize, Fiber::default());
    fibers.all.push(Fiber {
        // SAFETY: libc has set the stack aside for this thread.
        stack_pointer: unsafe { context::fresh(birth.stack_top, registers, resume) },
        thread_pointer: birth.thread_pointer,
        id_address: birth.id_address,
        id,
        signal_mask,
        signal_stack: NO_SIGNAL_STACK,
        robust_list: 0,
    });
    // SAFETY: libc has asked for the id there.
    unsafe { (birth.parent_id_address as *mut i32).write(id) };
    id
}

pub fn wake(thread: Thread) {
    FIBERS.lock().woken.push_back(thread);
}

/// Returns when the current thread has been woken. With none to run meanwhile, only the outside world could end the wait.
pub fn wait() {
    let mut fibers = FIBERS.lock();
    let Some(next) = fibers.woken.pop_front() else { decline() };
    let me = core::mem::replace(&mut fibers.current, next);
    if next == me {
        return;
    }
    let Some(&Fiber { stack_pointer: stack_pointer @ 1.., thread_pointer, .. }) =
        fibers.all.get(next as usize)
    else {
        decline()
    };
    fibers.all[next as usize].stack_pointer = 0;
    fibers.all[me as usize].thread_pointer = thread_pointer::get();
    let place = &raw mut fibers.all[me as usize].stack_pointer;
    drop(fibers);
    // SAFETY: a fiber has a stack pointer only while it waits, and `place` is written before any other runs.
    unsafe {
        thread_pointer::set(thread_pointer);
        context::switch(place, stack_pointer);
    }
}

pub fn exit() -> ! {
    let Fiber { id_address, robust_list, .. } = with_current(|fiber| *fiber);
    // SAFETY: libc gave both addresses for this moment. An empty list points to itself.
    unsafe {
        // The kernel would mark the robust mutexes that the thread still holds.
        if id_address == 0 || (robust_list != 0 && *(robust_list as *const usize) != robust_list) {
            decline();
        }
        (id_address as *mut i32).write(0);
    }
    wait();
    decline()
}
