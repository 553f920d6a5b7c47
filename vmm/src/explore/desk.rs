//! The orders that wait, the reports that have come, and the talk with each machine's fork server.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use irs_abi::search::{self, LOG_WORDS, MONITOR, SERVER, WINDOW_WORDS};
use rustix::thread::futex;

use super::Error;
use crate::region::Region;

/// A machine whose executions are in fibers gets up to so many orders at once.
const LARGEST_BATCH: usize = 4;

/// A ticket's number, and its order.
type Placed = (u64, Vec<u64>);

pub struct Report {
    pub words: Vec<u64>,
    pub is_in_fibers: bool,
}

#[derive(Default)]
pub struct Desk {
    issued: u64,
    queue: VecDeque<Placed>,
    /// An entry for each ticket that someone holds.
    reports: HashMap<u64, Option<Report>>,
    talks: Vec<Talk>,
    /// Whether the latest execution was in fibers.
    pub is_quick: bool,
    /// The region of a machine whose server is up, and since when one has been.
    pub serving: Option<(Arc<Region>, Instant)>,
}

struct Talk {
    region: Arc<Region>,
    /// The orders that the server has.
    batch: Vec<Placed>,
    /// What is left to send of them.
    unsent: Option<std::vec::IntoIter<u64>>,
    received: Vec<u64>,
    /// Whether the server waits for orders.
    is_idle: bool,
}

impl Desk {
    /// Gives the machine's number.
    pub fn add(&mut self, region: Arc<Region>) -> usize {
        self.talks.push(Talk {
            region,
            batch: Vec::new(),
            unsent: None,
            received: Vec::new(),
            is_idle: false,
        });
        self.talks.len() - 1
    }

    pub fn is_idle(&self, machine: usize) -> bool {
        self.talks[machine].is_idle
    }

    /// How many orders keep all machines busy.
    pub fn appetite(&self) -> usize {
        2 * self.talks.len() * if self.is_quick { LARGEST_BATCH } else { 1 }
    }

    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    /// Gives the ticket's number.
    pub fn place(&mut self, order: Vec<u64>) -> u64 {
        self.issued += 1;
        self.reports.insert(self.issued, None);
        self.queue.push_back((self.issued, order));
        if let Some(machine) = self.talks.iter().position(|talk| talk.is_idle) {
            self.send(machine);
        }
        self.issued
    }

    /// Puts the order first, if it still waits.
    pub fn hurry(&mut self, ticket: u64) {
        let order =
            self.queue.iter().position(|order| order.0 == ticket).and_then(|it| self.queue.remove(it));
        order.into_iter().for_each(|order| self.queue.push_front(order));
    }

    pub fn take_report(&mut self, ticket: u64) -> Option<Report> {
        self.reports.get_mut(&ticket)?.take()
    }

    pub fn withdraw(&mut self, ticket: u64) {
        self.reports.remove(&ticket);
        self.queue.retain(|order| order.0 != ticket);
    }

    pub fn attend_all(&mut self) -> Result<(), Error> {
        (0..self.talks.len()).try_for_each(|machine| self.attend(machine))
    }

    /// Takes in what the machine's server has sent, if anything, and answers if there is anything to say.
    pub fn attend(&mut self, machine: usize) -> Result<(), Error> {
        let talk = &mut self.talks[machine];
        let window = talk.region.search_window();
        if !window.is_turn_of(MONITOR) {
            return Ok(());
        }
        if !talk.is_idle && talk.unsent.is_none() {
            talk.is_idle = window.receive(&mut talk.received);
            if talk.received.len() > 2 * LOG_WORDS {
                return Err(Error::Garbled);
            }
            if talk.is_idle {
                self.file_reports(machine)?;
            }
        }
        self.send(machine);
        Ok(())
    }

    fn file_reports(&mut self, machine: usize) -> Result<(), Error> {
        let Talk { region, batch, received, .. } = &mut self.talks[machine];
        self.serving.get_or_insert_with(|| (region.clone(), Instant::now()));
        let (ordered, mut batch) = (batch.len(), batch.drain(..));
        for ((words, is_in_fibers), (ticket, _)) in search::frames(received).zip(&mut batch) {
            self.is_quick = is_in_fibers;
            self.reports
                .entry(ticket)
                .and_modify(|place| *place = Some(Report { words: words.into(), is_in_fibers }));
        }
        received.clear();
        if ordered > 0 && batch.len() == ordered {
            return Err(Error::Garbled);
        }
        let unanswered = batch.rev().filter(|order| self.reports.contains_key(&order.0));
        unanswered.for_each(|order| self.queue.push_front(order));
        Ok(())
    }

    /// It must be our turn.
    fn send(&mut self, machine: usize) {
        if self.talks[machine].is_idle {
            let Some(batch) = self.take_batch() else { return };
            let mut message = Vec::new();
            for (_, order) in &batch {
                message.push(order.len() as u64);
                message.extend(order);
            }
            let talk = &mut self.talks[machine];
            (talk.batch, talk.unsent, talk.is_idle) = (batch, Some(message.into_iter()), false);
        }
        let Talk { region, unsent, .. } = &mut self.talks[machine];
        let window = region.search_window();
        if window.send(&mut unsent.iter_mut().flatten(), SERVER) {
            *unsent = None;
        }
        // Only a server on the host can be asleep here.
        let _ = futex::wake(&window.turn, futex::Flags::empty(), 1);
    }

    /// Several orders must fit in one piece.
    fn take_batch(&mut self) -> Option<Vec<Placed>> {
        let most = if self.is_quick { LARGEST_BATCH } else { 1 };
        let (share, mut words) = (self.queue.len().div_ceil(2 * self.talks.len() - 1).min(most), 0);
        let fits = |order: &&Placed| (words += 1 + order.1.len(), words < WINDOW_WORDS).1;
        let count = self.queue.iter().take(share).take_while(fits).count();
        (share > 0).then(|| self.queue.drain(..count.max(1)).collect())
    }
}
