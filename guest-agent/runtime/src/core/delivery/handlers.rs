//! The program's signal handlers. The kernel has ours in their place, so that we see each one run.
//!
//! `SIGSYS` and `SIGSEGV` bring our traps. The kernel would kill a thread that met one with its signal blocked, so the
//! program only seems to block these two.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use irs_abi::oversight::Cause;
use libc::{SIGSEGV, SIGSYS, mcontext_t, siginfo_t, ucontext_t};

use super::backstop;
use crate::core::{doubt, thread};
use crate::os::cell::StartupCell;
use crate::os::dispatch::{self, OURS, unblock_ours};
use crate::os::sys::{self, bit};
use crate::os::{modules, tls};

const SIGNALS: usize = 64;
const SA_RESTORER: usize = 0x0400_0000;
/// libc's own, for cancellation and `setuid`.
pub const LIBC_SIGNALS: [c_int; 2] = [32, 33];
/// These come from the instruction that they interrupt, if they come from the kernel.
const FAULTS: [c_int; 6] = [SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP, SIGSYS];

/// By signal, the program's [`Action`] wherever the kernel has ours.
static ACTIONS: [[AtomicUsize; 4]; SIGNALS + 1] = [const { [const { AtomicUsize::new(0) }; 4] }; SIGNALS + 1];

/// Has the first look at a signal with its code, and gives whether that was one of our traps.
type Divert = fn(c_int, c_int, &mut mcontext_t) -> bool;

static DIVERT: StartupCell<Divert> = StartupCell::new(|_, _, _| false);

/// The kernel's `sigaction`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    pub flags: usize,
    restorer: usize,
    mask: usize,
}

impl Action {
    pub fn of(handler: extern "C" fn(c_int)) -> Self {
        let flags = libc::SA_RESTART as usize | SA_RESTORER;
        Self { handler: handler as usize, flags, restorer: dispatch::restorer(), mask: 0 }
    }

    /// For a handler that may leave by another way than its return.
    pub fn on_signal_stack(handler: extern "C" fn(c_int, *mut siginfo_t, *mut c_void)) -> Self {
        let flags = (libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER) as usize | SA_RESTORER;
        Self { handler: handler as usize, flags, restorer: dispatch::restorer(), mask: 0 }
    }

    pub fn has_handler(self) -> bool {
        self.handler > libc::SIG_IGN
    }

    fn has(self, flag: c_int) -> bool {
        self.flags & flag as u32 as usize != 0
    }
}

fn stored(signal: c_int) -> Action {
    let [handler, flags, restorer, mask] = ACTIONS[signal as usize].each_ref().map(|word| word.load(Relaxed));
    Action { handler, flags, restorer, mask }
}

fn store(signal: c_int, Action { handler, flags, restorer, mask }: Action) {
    let words = ACTIONS[signal as usize].iter().zip([handler, flags, restorer, mask]);
    words.for_each(|(place, word)| place.store(word, Relaxed));
}

fn in_kernel(signal: c_int, new: Option<&Action>) -> Result<Action, isize> {
    let (mut old, new) = (Action::default(), new.map_or(0, |new| &raw const *new as usize));
    // SAFETY: both have the kernel's layout.
    match unsafe { sys::call(libc::SYS_rt_sigaction, [signal as usize, new, &raw mut old as usize, 8]) } {
        0 => Ok(old),
        error => Err(error),
    }
}

fn ask(signal: c_int) -> Result<Action, isize> {
    let found = in_kernel(signal, None)?;
    Ok(if found.handler == on_signal as *const () as usize { stored(signal) } else { found })
}

/// What the program takes the signal's action to be.
pub fn action(signal: c_int) -> Action {
    ask(signal).unwrap_or_default()
}

/// Gives the action before, or a negative error number.
pub fn change(signal: c_int, new: Option<Action>) -> Result<Action, isize> {
    let old = ask(signal)?;
    let Some(new) = new else { return Ok(old) };
    let is_ours = bit(signal) & OURS != 0;
    if !dispatch::is_on() || LIBC_SIGNALS.contains(&signal) || !(is_ours || new.has_handler()) {
        return in_kernel(signal, Some(&new)).map(|_| old);
    }
    store(signal, new);
    let flags = match signal {
        SIGSYS => (libc::SA_RESTART | libc::SA_NODEFER) as usize,
        SIGSEGV => new.flags & libc::SA_ONSTACK as usize | (libc::SA_RESTART | libc::SA_NODEFER) as usize,
        _ => new.flags,
    };
    let ours = Action {
        handler: on_signal as *const () as usize,
        flags: flags | libc::SA_SIGINFO as usize | SA_RESTORER,
        restorer: dispatch::restorer(),
        mask: if signal == SIGSYS { 0 } else { new.mask & !OURS as usize },
    };
    in_kernel(signal, Some(&ours)).map(|_| old)
}

/// Gives the kernel a handler of the runtime's own, which must ask [`diverts`].
pub fn bypass(signal: c_int, action: Action) {
    let _ = in_kernel(signal, Some(&action));
}

/// See [`Divert`].
pub fn diverts(signal: c_int, code: c_int, machine: &mut mcontext_t) -> bool {
    DIVERT.get()(signal, code, machine)
}

/// Takes our two signals, and the handlers that other libraries' constructors have installed.
///
/// # Safety
/// This must be the only thread.
pub unsafe fn adopt(divert: Divert) {
    // SAFETY: passed on to the caller.
    unsafe { DIVERT.update(|current| *current = divert) };
    let can_be_caught =
        (1..=SIGNALS as c_int).filter(|&signal| signal != libc::SIGKILL && signal != libc::SIGSTOP);
    for (signal, found) in can_be_caught.map(|signal| (signal, action(signal))) {
        if found.has_handler() || bit(signal) & OURS != 0 {
            let _ = change(signal, Some(found));
        }
    }
    unblock_ours();
}

/// The program's `rt_sigprocmask`.
///
/// # Safety
/// The arguments must suit that call.
pub unsafe fn change_mask(arguments: [usize; 6]) -> isize {
    // SAFETY: passed on to the caller. The kernel goes first, since some programs probe addresses with this call.
    unsafe {
        let (how, set, old) = (arguments[0] as c_int, arguments[1] as *const u64, arguments[2] as *mut u64);
        let aliased = (!set.is_null() && set == old).then(|| set.read_unaligned());
        let result = sys::call(libc::SYS_rt_sigprocmask, arguments);
        if result != 0 {
            return result;
        }
        let asked = aliased.or_else(|| (!set.is_null()).then(|| set.read_unaligned())).map(|set| set & OURS);
        if how != libc::SIG_UNBLOCK && asked.is_some_and(|asked| asked != 0) {
            unblock_ours();
        }
        if let Some(seeming) = thread::current().map(|me| &me.local().signals.seemingly_blocked) {
            if !old.is_null() {
                old.write_unaligned(old.read_unaligned() | seeming.get());
            }
            seeming.set(match (how, asked) {
                (_, None) => seeming.get(),
                (libc::SIG_BLOCK, Some(asked)) => seeming.get() | asked,
                (libc::SIG_UNBLOCK, Some(asked)) => seeming.get() & !asked,
                (_, Some(asked)) => asked,
            });
        }
        0
    }
}

/// For a handler: the process ends by the signal's default action when the handler returns, and so where it was struck.
pub fn die_on_return(signal: c_int) {
    let _ = in_kernel(signal, Some(&Action::default()));
    sys::change_mask(libc::SIG_BLOCK, bit(signal));
    sys::raise(signal);
}

extern "C" fn on_signal(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes both.
    let (code, machine) = unsafe { ((*info).si_code, &mut (*context.cast::<ucontext_t>()).uc_mcontext) };
    if (signal, code) == (SIGSYS, libc::SI_TIMER) {
        return backstop::on_timer();
    }
    if diverts(signal, code, machine) {
        return;
    }
    let action = stored(signal);
    let is_fault = code > 0 && FAULTS.contains(&signal);
    if !action.has_handler() {
        if action.handler == libc::SIG_DFL || is_fault {
            die_on_return(signal);
        }
        return;
    }
    if action.has(libc::SA_RESETHAND) && bit(signal) & OURS != 0 {
        store(signal, Action::default());
    }
    // SAFETY: as above.
    let is_own = unsafe { code == libc::SI_TIMER || (code <= 0 && (*info).si_pid() == sys::process_id()) };
    let me = thread::current();
    let was_expected =
        me.is_some_and(|me| me.local().signals.note_handler(signal, action.has(libc::SA_RESTART)));
    let is_timely = is_fault || (is_own && (was_expected || signal == libc::SIGPIPE));
    if !is_timely && !modules::own_code().contains(&action.handler) {
        let place = machine.gregs[libc::REG_RIP as usize] as usize + 1;
        doubt::raise_at(
            Cause::Signal,
            doubt::current_thread(),
            &[place, tls::site()],
            format_args!("{signal}"),
        );
    }
    // The mask of a `sigsuspend` or `ppoll` may have them.
    unblock_ours();
    let was_trapping = tls::is_trapping();
    tls::set_trapping(true);
    // SAFETY: the program gave this as a handler, and one that takes fewer arguments ignores the rest.
    unsafe {
        core::mem::transmute::<usize, extern "C" fn(c_int, *mut siginfo_t, *mut c_void)>(action.handler)(
            signal, info, context,
        );
    }
    tls::set_trapping(was_trapping);
}
