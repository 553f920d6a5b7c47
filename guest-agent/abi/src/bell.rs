//! How the guest gets the monitor's attention.

use core::sync::atomic::AtomicU32;

/// A one-byte `out` here rings a [`Bell`]. On KVM it returns once the monitor has answered; on QEMU
/// it returns at once.
pub const BELL_PORT: u16 = 0x520;

/// KVM only. A two-byte `out` of a sleeper's number halts this vCPU until that sleeper is woken or an
/// interrupt comes. It returns at once if the sleeper was woken since it last halted.
pub const HALT_PORT: u16 = BELL_PORT + 2;

/// KVM only. A two-byte `out` of a sleeper's number wakes it.
pub const WAKE_PORT: u16 = BELL_PORT + 4;

/// How many ports, from [`BELL_PORT`], the agent grants to itself and so to the program.
pub const PORT_COUNT: u16 = 6;

/// Why the guest rings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Bell {
    /// The agent has booted and waits for its job.
    Ready = 1,
    /// The agent has written to the channel or made room in it.
    Channel = 2,
    /// The runtime has posted a call.
    Call = 3,
}

impl Bell {
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Ready, Self::Channel, Self::Call].into_iter().find(|bell| *bell as u8 == byte)
    }
}

/// What carries a bell to the monitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Transport {
    /// No VM: set bit `1 << bell` in [`Header::rung`] and wake that word as a shared futex.
    Futex = 0,
    /// [`BELL_PORT`] alone.
    Port = 1,
    /// [`BELL_PORT`], [`HALT_PORT`] and [`WAKE_PORT`].
    PortWithHalt = 2,
}

impl Transport {
    pub fn from_word(word: u32) -> Option<Self> {
        [Self::Futex, Self::Port, Self::PortWithHalt].into_iter().find(|kind| *kind as u32 == word)
    }
}

/// The start of the shared region. The back end fills it in before the job starts.
#[repr(C)]
pub struct Header {
    /// A [`Transport`].
    pub transport: AtomicU32,
    pub rung: AtomicU32,
    /// Non-zero where system calls and page faults cost a thousand times what they should.
    pub slow_kernel: AtomicU32,
}
