//! The search for a schedule that fails.
//!
//! An execution runs one thread at a time, as its [`Order`] says. A [`Guide`] makes the choices inside
//! the program, and each event is logged as a [`Step`]. Outside, a [`History`] finds which steps depend on
//! which, and from that follow the next order of [`Dpor`], the [`data_races`] and the traces.

mod cells;
mod choices;
mod conflicts;
mod data_races;
mod dpor;
mod fairness;
mod guide;
mod history;
mod order;
mod pct;
mod random;
mod reads_from;
mod spin;
mod steering;
mod step;
mod wakeup;

pub use choices::{Choices, Chosen, Question};
pub use conflicts::Conflicts;
pub use data_races::data_races;
pub use dpor::{Dpor, Gaps, Subtree};
pub use guide::Guide;
pub use history::History;
pub use order::{Move, Order, Strategy};
pub use reads_from::{StaleRead, WeakLink, stale_reads, weak_link};
pub use spin::Observation;
pub use steering::{Focus, Steering};
pub use step::{Log, Place, Status, Step, Touch, Use};
