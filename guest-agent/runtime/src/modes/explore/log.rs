//! The memory in which an execution leaves its steps. It outlives a crash, and costs only what is used.

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use irs_abi::schedule::Ending;
use irs_abi::search::LOG_WORDS;

use super::board::Board;

#[repr(C)]
pub struct Log {
    length: AtomicUsize,
    /// 0 unless the runtime itself ended the execution.
    ending: AtomicU64,
    /// The code of the fault that it was aborted for, or 0.
    pub fault: AtomicU32,
    is_cut_short: AtomicBool,
    pub board: Board,
    words: [AtomicU64; LOG_WORDS],
}

impl Log {
    pub fn create() -> Option<&'static Self> {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: the kernel picks the place, which is never unmapped, and zeroes are an empty log.
        unsafe {
            let place =
                libc::mmap(ptr::null_mut(), size_of::<Self>(), access, flags | libc::MAP_NORESERVE, -1, 0);
            (place != libc::MAP_FAILED).then(|| &*place.cast())
        }
    }

    pub fn clear(&self) {
        self.truncate(0);
        self.fault.store(0, Relaxed);
        self.ending.store(0, Relaxed);
        self.is_cut_short.store(false, Relaxed);
    }

    /// Adds all of `words`, or none.
    pub fn append(&self, words: impl Iterator<Item = u64>) {
        if self.is_cut_short() {
            return;
        }
        let store =
            |at: usize, word| (self.words.get(at).inspect(|place| place.store(word, Relaxed)), at + 1).1;
        match words.fold(self.length(), store) {
            length @ ..=LOG_WORDS => self.truncate(length),
            _ => self.is_cut_short.store(true, Relaxed),
        }
    }

    pub fn length(&self) -> usize {
        self.length.load(Relaxed).min(LOG_WORDS)
    }

    pub fn truncate(&self, length: usize) {
        self.length.store(length, Relaxed);
    }

    pub fn words(&self) -> impl Iterator<Item = u64> {
        self.words[..self.length()].iter().map(|word| word.load(Relaxed))
    }

    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short.load(Relaxed)
    }

    pub fn set_ending(&self, ending: Ending) {
        self.ending.store(ending as u64 + 1, Relaxed);
    }

    pub fn ending(&self) -> Option<Ending> {
        Ending::from_code(self.ending.load(Relaxed).checked_sub(1)?)
    }
}

#[cfg(test)]
mod tests {
    use super::{LOG_WORDS, Log};

    #[test]
    fn a_step_that_does_not_fit_ends_the_log() {
        let log = Log::create().expect("there is address space");
        log.truncate(LOG_WORDS - 3);
        for step in [2, 2, 1] {
            log.append(0..step);
        }
        assert_eq!((log.length(), log.is_cut_short()), (LOG_WORDS - 1, true));
    }
}
