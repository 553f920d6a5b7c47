//! The two serial ports: the kernel's console, and the one that interrupts the agent.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use vm_superio::serial::NoEvents;
use vm_superio::{Serial, SerialState, Trigger};

use super::layout::{AGENT_IRQ, AGENT_PORT, CONSOLE_IRQ, CONSOLE_PORT};

const REGISTER_COUNT: u16 = 8;

/// Raises an edge on an interrupt line.
pub type Interrupt = Arc<dyn Fn(u32) + Send + Sync>;

/// All that a snapshot keeps of a port. Nothing has been sent to the guest by then.
pub type Registers = [u8; 9];

struct Line(Interrupt, u32);

impl Trigger for Line {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        (self.0)(self.1);
        Ok(())
    }
}

type Uart = Serial<Line, NoEvents, Vec<u8>>;

pub struct SerialPorts {
    console: Mutex<Uart>,
    agent: Mutex<Uart>,
}

impl SerialPorts {
    /// New ports, or ones as they were saved.
    pub fn new(interrupt: &Interrupt, saved: Option<[Registers; 2]>) -> io::Result<Self> {
        let [console, agent] = saved.map(|ports| ports.map(state_of)).unwrap_or_default();
        let uart = |state, irq| {
            let uart = Serial::from_state(state, Line(interrupt.clone(), irq), NoEvents, Vec::new());
            uart.map(Mutex::new).map_err(io::Error::other)
        };
        Ok(Self { console: uart(&console, CONSOLE_IRQ)?, agent: uart(&agent, AGENT_IRQ)? })
    }

    pub fn save(&self) -> [Registers; 2] {
        [&self.console, &self.agent].map(|uart| {
            let mut state = lock(uart).state();
            fields(&mut state).map(|field| *field)
        })
    }

    /// `None` if the port is not ours.
    pub fn read(&self, port: u16) -> Option<u8> {
        self.decode(port).map(|(mut uart, register)| uart.read(register))
    }

    /// The byte that this sends to the console, if any.
    pub fn write(&self, port: u16, value: u8) -> Option<u8> {
        let (mut uart, register) = self.decode(port)?;
        uart.write(register, value).ok()?;
        uart.writer_mut().pop().filter(|_| port == CONSOLE_PORT)
    }

    pub fn notify_agent(&self) {
        // This fails only if the queue is full, and then the agent has notice enough.
        let _ = lock(&self.agent).enqueue_raw_bytes(b"\n");
    }

    fn decode(&self, port: u16) -> Option<(MutexGuard<'_, Uart>, u8)> {
        let register = port % REGISTER_COUNT;
        match port - register {
            CONSOLE_PORT => Some((lock(&self.console), register as u8)),
            AGENT_PORT => Some((lock(&self.agent), register as u8)),
            _ => None,
        }
    }
}

fn lock(uart: &Mutex<Uart>) -> MutexGuard<'_, Uart> {
    uart.lock().unwrap_or_else(PoisonError::into_inner)
}

fn state_of(registers: Registers) -> SerialState {
    let mut state = SerialState::default();
    fields(&mut state).into_iter().zip(registers).for_each(|(field, value)| *field = value);
    state
}

fn fields(state: &mut SerialState) -> [&mut u8; 9] {
    [
        &mut state.baud_divisor_low,
        &mut state.baud_divisor_high,
        &mut state.interrupt_enable,
        &mut state.interrupt_identification,
        &mut state.line_control,
        &mut state.line_status,
        &mut state.modem_control,
        &mut state.modem_status,
        &mut state.scratch,
    ]
}
