//! Code that never enters the kernel.
//!
//! We get to look at it only at moments of the host's choosing. But if its registers and memory come round to the same
//! state, it would stay in that cycle for ever, and can be interrupted at a point that depends on the cycle alone. Any
//! other code is left to run, and is interrupted only as a last resort, after which the run may not repeat.

use std::collections::HashSet;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use kvm_ioctls::VcpuFd;
use rustix::time::{ClockId, clock_gettime};

use super::board::{Board, Word};
use super::trap::Stepper;
use crate::machine::kvm::error::{Attempt, Error};
use crate::machine::kvm::layout::PAGE;
use crate::machine::kvm::memory::Memory;

/// How many instructions a cycle may have: at the first try, and at most.
const FIRST_STEPS: usize = 256;
const MOST_STEPS: usize = 16_384;
/// How often in one cycle the registers may come round while the memory has not.
const MOST_LAPS: usize = 4;
const MOST_SAMPLES: usize = 4096;
/// After a try that found no cycle, the program runs undisturbed for this many times as long.
const REST: u32 = 32;
/// Says which parts of the vector state are in use, as the host's processor sees fit.
const XSAVE_HEADER: std::ops::Range<usize> = 128..144;

/// The instruction pointer comes first, so that a register with the host's leavings in it has no say in an order.
type Registers = [u64; 18];

pub enum Look {
    Running,
    /// It has been interrupted in a cycle, in the state that has this hash.
    Spin(blake3::Hash),
    /// It has been interrupted wherever it was.
    Forced,
}

#[derive(Default)]
pub struct Spins {
    /// Since the vCPU's last stop: the registers that we have seen, when we first looked, and our failed tries.
    samples: HashSet<Registers>,
    since: Option<Duration>,
    tries: u32,
    rest_until: Duration,
}

impl Spins {
    pub fn notice_stop(&mut self) {
        if self.since.take().is_some() {
            self.samples.clear();
            self.tries = 0;
        }
    }

    /// For a vCPU that a signal has brought out. `patience` is in CPU time, so that a busy host does not try it.
    pub fn look(
        &mut self,
        vcpu: &mut VcpuFd,
        memory: &Memory,
        board: &Board,
        patience: Option<Duration>,
    ) -> Result<Look, Error> {
        let now = cpu_time();
        let waited = now.saturating_sub(*self.since.get_or_insert(now));
        let is_overdue = patience.is_some_and(|patience| waited >= patience);
        if self.samples.len() >= MOST_SAMPLES {
            self.samples.clear();
        }
        // Steps are dear, and a computation seldom has the same registers twice.
        let has_recurred = !self.samples.insert(ordered(&vcpu.get_regs().to("read a vCPU's registers")?));
        if !(is_overdue || has_recurred && now >= self.rest_until) {
            return Ok(Look::Running);
        }
        let Some(mut stepper) = Stepper::begin(vcpu, memory, board)? else { return Ok(Look::Running) };
        if !stepper.step()? {
            return stepper.resume().map(|()| Look::Running);
        }
        let steps = match patience {
            Some(patience) if is_overdue && patience < Duration::from_secs(1) => 0,
            _ if is_overdue => MOST_STEPS,
            _ => MOST_STEPS.min(FIRST_STEPS << (2 * self.tries.min(4))),
        };
        let look = match go_to_fixed_point(&mut stepper, board, steps)? {
            Some(hash) => Look::Spin(hash),
            None if is_overdue && stepper.step()? => Look::Forced,
            None => {
                self.tries += 1;
                self.rest_until = now + cpu_time().saturating_sub(now) * REST;
                return stepper.resume().map(|()| Look::Running);
            }
        };
        stepper.interrupt(board).map(|()| look)
    }
}

/// That is the least of the states whose registers come only once in the cycle.
fn go_to_fixed_point(
    stepper: &mut Stepper,
    board: &Board,
    steps: usize,
) -> Result<Option<blake3::Hash>, Error> {
    let Some(cycle) = go_round(stepper, board, steps)? else { return Ok(None) };
    let mut sorted = cycle.clone();
    sorted.sort_unstable();
    let Some([least]) = sorted.chunk_by(|a, b| a == b).find(|equal| equal.len() == 1) else {
        return Ok(None);
    };
    for _ in cycle.iter().take_while(|registers| *registers != least) {
        if !stepper.step()? {
            return Ok(None);
        }
    }
    hash_state(stepper, board)
}

/// Steps until the whole state is as it was, and returns the registers before each step.
fn go_round(stepper: &mut Stepper, board: &Board, steps: usize) -> Result<Option<Vec<Registers>>, Error> {
    let (first, budget) = (ordered(&stepper.registers), board.get(Word::Budget));
    let (mut cycle, mut before, mut laps) = (Vec::new(), None, 0);
    // A loop with hooks comes to a point by itself.
    while cycle.len() < steps && laps < MOST_LAPS && board.get(Word::Budget) == budget {
        let registers = ordered(&stepper.registers);
        if registers == first {
            let Some(hash) = hash_state(stepper, board)? else { break };
            if *before.get_or_insert(hash) == hash && laps > 0 {
                return Ok(Some(cycle));
            }
            laps += 1;
        }
        cycle.push(registers);
        if !stepper.step()? {
            break;
        }
    }
    Ok(None)
}

pub fn hash_state(stepper: &Stepper, board: &Board) -> Result<Option<blake3::Hash>, Error> {
    let mut vectors = stepper.vcpu.get_xsave().to("read a vCPU's vector registers")?.region;
    vectors[XSAVE_HEADER].fill(0);
    let mut hasher = blake3::Hasher::new();
    hasher.update(vectors.map(u32::to_le_bytes).as_flattened());
    hasher.update(ordered(&stepper.registers).map(u64::to_le_bytes).as_flattened());
    // The monitor changes the page of points between one spin and the next.
    Ok(stepper.pages.hash_written(board.address + PAGE, &mut hasher).map(|()| hasher.finalize()))
}

fn ordered(registers: &kvm_regs) -> Registers {
    let kvm_regs {
        rax,
        rbx,
        rcx,
        rdx,
        rsi,
        rdi,
        rsp,
        rbp,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        rip,
        rflags,
    } = *registers;
    [rip, rsp, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rflags]
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
