//! What is known only of a run whose vCPUs were in lockstep.

use std::collections::BTreeSet;

use irs_trace::Constraint;

use super::tasks::Tasks;
use crate::doubt::Doubt;
use crate::machine::kvm::lockstep::Turns;

pub struct Lockstep {
    /// How many vCPUs have run code of the program.
    pub used_vcpus: u32,
    /// Whether the program made a marked event under a trace.
    pub has_marks: bool,
    /// What a trace made threads wait for at the end, each with the clock of the thread that it waited for.
    pub waits: Vec<(Constraint, u64)>,
    /// If it was asked for and the run ended by itself: the address and hash of each page that was not all zeroes.
    pub memory: Option<BTreeSet<(u64, [u8; 32])>>,
    /// The first task that was interrupted at a moment of the host's choosing.
    forced: Option<String>,
}

impl Lockstep {
    pub(super) fn of(turns: &Turns, tasks: &Tasks, hashes_memory: bool) -> Self {
        let name = |thread| tasks.all.iter().rfind(|task| task.thread == thread).map(ToString::to_string);
        let hashes =
            || turns.hash_memory().into_iter().map(|(address, hash)| (address, hash.into())).collect();
        Self {
            used_vcpus: turns.used_vcpus.count_ones(),
            has_marks: turns.threads.marks.is_used,
            waits: turns.threads.marks.waits(),
            memory: hashes_memory.then(hashes),
            forced: turns.forced.map(|thread| name(thread).unwrap_or(format!("thread {thread}"))),
        }
    }

    pub fn doubt(&self) -> Option<Doubt> {
        let task = self.forced.as_ref()?;
        let text = format!(
            "{task} ran for seconds without entering the kernel, so the host chose where to preempt it"
        );
        Some(Doubt::new(
            "busy-loop",
            text,
            "use --accel qemu, which counts instructions, or build it with `irs-vmm cc`",
        ))
    }

    pub fn memory_hash(&self) -> Option<String> {
        let mut hasher = blake3::Hasher::new();
        self.memory
            .as_ref()?
            .iter()
            .for_each(|(address, hash)| _ = hasher.update(&address.to_le_bytes()).update(hash));
        Some(hasher.finalize().to_hex()[..32].into())
    }

    /// The addresses of the pages in which two runs ended differently.
    pub fn differing_pages(&self, other: &Self) -> Option<BTreeSet<u64>> {
        Some(self.memory.as_ref()?.symmetric_difference(other.memory.as_ref()?).map(|page| page.0).collect())
    }
}
