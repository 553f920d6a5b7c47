//! What each exit from the guest means. The guest chooses every port, width and value here.

use irs_abi::bell::{BELL_PORT, Bell, HALT_PORT, WAKE_PORT};
use kvm_ioctls::VcpuExit;

use super::layout::{RESET_BIT, RESET_PORT};
use super::serial::SerialPorts;
use super::sleepers::Sleepers;
use super::software::Request;

/// What a read gives where there is no device.
const OPEN_BUS: u8 = 0xff;

/// What the vCPU's thread is to do before it enters the guest again.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Nothing,
    Print(u8),
    Ring(Bell),
    Halt,
    Resume {
        vcpu: u8,
    },
    /// KVM met an instruction that it cannot carry out.
    Emulate,
    Serve(Request),
    Reset,
    /// With the debug status register.
    Trap(u64),
    Unexpected(String),
}

pub fn handle(exit: VcpuExit<'_>, vcpu: u8, serial: &SerialPorts, sleepers: &Sleepers) -> Action {
    match exit {
        VcpuExit::IoOut(BELL_PORT, &[byte]) => Bell::from_byte(byte).map_or(Action::Nothing, Action::Ring),
        VcpuExit::IoOut(HALT_PORT, &[low, high]) => {
            match sleepers.halt(u16::from_le_bytes([low, high]), vcpu) {
                true => Action::Halt,
                false => Action::Nothing,
            }
        }
        VcpuExit::IoOut(WAKE_PORT, &[low, high]) => sleepers
            .wake(u16::from_le_bytes([low, high]))
            .map_or(Action::Nothing, |vcpu| Action::Resume { vcpu }),
        VcpuExit::IoOut(RESET_PORT, &[byte]) if byte & RESET_BIT != 0 => Action::Reset,
        VcpuExit::IoOut(port, &[byte]) => match Request::at_port(port) {
            Some(request) => Action::Serve(request),
            None => serial.write(port, byte).map_or(Action::Nothing, Action::Print),
        },
        VcpuExit::IoIn(port, [byte]) => {
            *byte = serial.read(port).unwrap_or(OPEN_BUS);
            Action::Nothing
        }
        VcpuExit::IoIn(_, bytes) | VcpuExit::MmioRead(_, bytes) => {
            bytes.fill(OPEN_BUS);
            Action::Nothing
        }
        VcpuExit::IoOut(..) | VcpuExit::MmioWrite(..) | VcpuExit::Intr => Action::Nothing,
        VcpuExit::Shutdown | VcpuExit::SystemEvent(..) => Action::Reset,
        VcpuExit::Debug(debug) => Action::Trap(debug.dr6),
        VcpuExit::InternalError => Action::Emulate,
        other => Action::Unexpected(format!("{other:x?}")),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::machine::kvm::layout::{AGENT_IRQ, AGENT_PORT, CONSOLE_PORT};
    use crate::machine::kvm::serial::Interrupt;

    struct Board {
        serial: SerialPorts,
        sleepers: Sleepers,
        raised: Arc<Mutex<Vec<u32>>>,
    }

    impl Board {
        fn new() -> Self {
            let raised = Arc::new(Mutex::new(Vec::new()));
            let log = raised.clone();
            let interrupt: Interrupt = Arc::new(move |irq| log.lock().unwrap().push(irq));
            Self { serial: SerialPorts::new(&interrupt, None).unwrap(), sleepers: Sleepers::new(), raised }
        }

        fn exit(&self, vcpu: u8, exit: VcpuExit<'_>) -> Action {
            handle(exit, vcpu, &self.serial, &self.sleepers)
        }

        fn out(&self, vcpu: u8, port: u16, bytes: &[u8]) -> Action {
            self.exit(vcpu, VcpuExit::IoOut(port, bytes))
        }
    }

    #[test]
    fn a_wake_resumes_the_vcpu_on_which_the_sleeper_last_halted() {
        let board = Board::new();
        assert_eq!(board.out(0, HALT_PORT, &[0xff, 0xff]), Action::Halt);
        assert_eq!(board.out(15, HALT_PORT, &[0xff, 0xff]), Action::Halt);
        assert_eq!(board.out(1, WAKE_PORT, &[0xff, 0xfe]), Action::Nothing);
        assert_eq!(board.out(1, WAKE_PORT, &[0xff, 0xff]), Action::Resume { vcpu: 15 });
        let counts = board.sleepers.counts();
        assert_eq!((counts.hypercalls, counts.halts), (4, 2));
    }

    #[test]
    fn a_wake_that_comes_first_cancels_one_halt() {
        let board = Board::new();
        assert_eq!(board.out(0, WAKE_PORT, &[7, 0]), Action::Nothing);
        assert_eq!(board.out(1, HALT_PORT, &[7, 0]), Action::Nothing);
        assert_eq!(board.out(1, HALT_PORT, &[7, 0]), Action::Halt);
        assert_eq!(board.sleepers.counts().halts, 1);
    }

    #[test]
    fn only_a_known_bell_of_the_right_width_rings() {
        let board = Board::new();
        assert_eq!(board.out(0, BELL_PORT, &[Bell::Call as u8]), Action::Ring(Bell::Call));
        for wrong in [&[0][..], &[200], &[Bell::Call as u8, 0], &[]] {
            assert_eq!(board.out(0, BELL_PORT, wrong), Action::Nothing);
        }
    }

    #[test]
    fn the_console_prints_and_the_agents_port_interrupts() {
        let board = Board::new();
        assert_eq!(board.out(0, CONSOLE_PORT, b"x"), Action::Print(b'x'));
        assert_eq!(board.out(0, AGENT_PORT, b"x"), Action::Nothing);
        board.out(0, AGENT_PORT + 1, &[1]);
        (0..1000).for_each(|_| board.serial.notify_agent());
        assert_eq!(*board.raised.lock().unwrap(), [AGENT_IRQ]);
    }

    #[test]
    fn resets_and_failures_stop_the_guest() {
        let board = Board::new();
        assert_eq!(board.out(0, RESET_PORT, &[2]), Action::Nothing);
        assert_eq!(board.out(0, RESET_PORT, &[6]), Action::Reset);
        assert_eq!(board.exit(0, VcpuExit::Shutdown), Action::Reset);
        assert_eq!(
            board.exit(0, VcpuExit::FailEntry(0x21, 0)),
            Action::Unexpected("FailEntry(21, 0)".into())
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_use_of_the_ports_is_fatal(
            accesses in prop::collection::vec(
                (prop::sample::select(vec![CONSOLE_PORT, AGENT_PORT, BELL_PORT, 0, 0xfff8]), 0..8u16,
                 prop::collection::vec(any::<u8>(), 0..5), any::<bool>()),
                500,
            )
        ) {
            let board = Board::new();
            for (base, offset, mut bytes, reads) in accesses {
                let port = base + offset;
                let exit = if reads { VcpuExit::IoIn(port, &mut bytes) } else { VcpuExit::IoOut(port, &bytes) };
                prop_assert!(!matches!(board.exit(3, exit), Action::Unexpected(_) | Action::Reset));
            }
        }
    }
}
