//! A debugger's line to the agent, through the loop that owns the channel.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};

use irs_abi::channel::{Endpoint, Frame};
use irs_abi::message::{ToAgent, ToMonitor};

use super::waker::Waker;

type Order = (u32, [u64; 2], Vec<u8>);

/// The session's end.
pub struct Probe {
    orders: Receiver<Order>,
    waker: Arc<OnceLock<Waker>>,
    listener: Box<dyn Fn(ToMonitor) + Send>,
    /// How much of each output this run has made, and how much any run of the job has.
    made: [usize; 2],
    shown: Arc<[AtomicUsize; 2]>,
}

/// The debugger's end.
pub struct Orders {
    queue: Sender<Order>,
    waker: Arc<OnceLock<Waker>>,
}

impl Probe {
    /// `listener` gets the agent's answers and stops. Runs that share `shown` print nothing twice.
    pub fn new(
        shown: Arc<[AtomicUsize; 2]>,
        listener: impl Fn(ToMonitor) + Send + 'static,
    ) -> (Self, Orders) {
        let ((queue, orders), waker) = (mpsc::channel(), Arc::default());
        let probe =
            Self { orders, waker: Arc::clone(&waker), listener: Box::new(listener), made: [0; 2], shown };
        (probe, Orders { queue, waker })
    }

    pub(super) fn send_orders(&self, endpoint: &mut Endpoint, waker: &Waker) {
        self.waker.get_or_init(|| waker.clone());
        while let Some((kind, numbers, bytes)) =
            endpoint.has_room().then(|| self.orders.try_recv().ok()).flatten()
        {
            endpoint.send(Frame { kind, numbers, bytes: &bytes });
        }
    }

    pub(super) fn deliver(&self, message: ToMonitor) {
        (self.listener)(message);
    }

    /// The part of this output that no earlier run has printed.
    pub(super) fn unseen<'a>(&mut self, descriptor: u64, bytes: &'a [u8]) -> &'a [u8] {
        let index = usize::from(descriptor == 2);
        let start = self.made[index];
        self.made[index] += bytes.len();
        let shown = self.shown[index].fetch_max(self.made[index], Relaxed);
        &bytes[(shown - start).min(bytes.len())..]
    }
}

impl Orders {
    /// An order to a session that is over is lost.
    pub fn send(&self, order: ToAgent) {
        let Frame { kind, numbers, bytes } = order.into();
        let _ = self.queue.send((kind, numbers, bytes.into()));
        self.waker.get().inspect(|waker| waker.wake());
    }
}
