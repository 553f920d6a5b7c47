//! Gets a vCPU's thread out of `KVM_RUN`.
//!
//! A signal does so, but one that lands just before the call would be lost. So its handler also sets
//! `immediate_exit`, which makes the next call return at once.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kvm_ioctls::VcpuFd;
use vmm_sys_util::signal::{SIGRTMIN, register_signal_handler, unblock_signal};

use super::error::{Attempt, Error};

thread_local! {
    static IMMEDIATE_EXIT: Cell<*mut u8> = const { Cell::new(ptr::null_mut()) };
}

/// The thread that runs a vCPU, while there is one.
#[derive(Default)]
pub struct Kicker(Mutex<Option<libc::pthread_t>>);

impl Kicker {
    /// Runs `body`, during which kicks reach this thread.
    pub fn attach<T>(
        &self,
        vcpu: &mut VcpuFd,
        body: impl FnOnce(&mut VcpuFd) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.attach_thread(|| {
            IMMEDIATE_EXIT.set(&raw mut vcpu.get_kvm_run().immediate_exit);
            body(vcpu)
        })
    }

    /// The same for a thread that has several vCPUs. A kick that comes outside `KVM_RUN` is lost.
    pub fn attach_thread<T>(&self, body: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        register_signal_handler(SIGRTMIN(), on_kick).to("handle a signal")?;
        // Our parent may have left it blocked.
        unblock_signal(SIGRTMIN())
            .map_err(|error| std::io::Error::other(error.to_string()))
            .to("unblock a signal")?;
        // SAFETY: this only returns the caller's own name.
        *self.thread() = Some(unsafe { libc::pthread_self() });
        let _detach = Detach(self);
        body()
    }

    pub fn kick(&self) {
        if let Some(thread) = *self.thread() {
            // SAFETY: the thread is alive, because it takes this lock to detach before it ends.
            unsafe { libc::pthread_kill(thread, SIGRTMIN()) };
        }
    }

    fn thread(&self) -> MutexGuard<'_, Option<libc::pthread_t>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Detach<'a>(&'a Kicker);

impl Drop for Detach<'_> {
    fn drop(&mut self) {
        *self.0.thread() = None;
        IMMEDIATE_EXIT.set(ptr::null_mut());
    }
}

/// Says whether this thread's next `KVM_RUN` is to return without entering the guest.
pub fn set_immediate_exit(wanted: bool) {
    let flag = IMMEDIATE_EXIT.get();
    if !flag.is_null() {
        // SAFETY: it is non-null only while `attach` borrows the vCPU whose mapping it points into.
        unsafe { AtomicU8::from_ptr(flag) }.store(wanted.into(), Ordering::SeqCst);
    }
}

extern "C" fn on_kick(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    set_immediate_exit(true);
}
