//! Each suite is one file, and one line here.

mod debugging;
mod deterministic;
mod dthreads;
mod events;
mod gate;
mod machine;
mod nidhugg;
mod policies;
mod reading;
mod recordings;
mod replication;
mod search;
mod shares;
mod tests;
mod thesis;

use crate::error::Result;
use crate::figure::Figure;
use crate::lab::Lab;
use crate::table::Table;

pub struct Suite {
    pub name: &'static str,
    pub about: &'static str,
    /// How the manual shows its figures.
    pub tables: &'static [Table],
    pub run: fn(&Lab) -> Result<Vec<Figure>>,
}

pub const SUITES: &[Suite] = &[
    machine::SUITE,
    deterministic::SUITE,
    shares::SUITE,
    events::SUITE,
    gate::SUITE,
    thesis::SHORT,
    thesis::LONG,
    recordings::SUITE,
    policies::SUITE,
    policies::ON_QEMU,
    policies::ON_KVM,
    debugging::SUITE,
    search::RATE,
    search::BUGS,
    tests::SUITE,
    dthreads::SUITE,
    replication::SUITE,
    reading::SUITE,
];
