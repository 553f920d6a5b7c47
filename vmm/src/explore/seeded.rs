//! The endless list of seeded schedules, and a share of it.

use std::str::FromStr;

use irs_sched::Rng;
use irs_sched::search::Strategy;

use super::Method;

/// PCT tries these depths in turn. Most bugs need few orderings.
const DEPTHS: [u32; 5] = [2, 3, 2, 3, 4];

/// Schedule `index` of those that `seed` stands for. `length` is about how many steps a run has.
pub fn strategy(method: Method, seed: u64, index: u64, length: usize) -> Strategy {
    let mut rng = Rng::stream(seed, index);
    let seed = rng.next_u64();
    // Drawn, since taking them in turn would leave some shards with one kind alone.
    let kind = match method {
        Method::Pct => 2,
        Method::Random => rng.below(2),
        Method::Combined | Method::Dpor => rng.below(3),
    };
    match kind {
        0 => Strategy::ByEvent { seed },
        1 => Strategy::BySite { seed },
        _ => Strategy::Pct {
            seed,
            depth: DEPTHS[rng.below(DEPTHS.len() as u64) as usize],
            length: length as u32,
        },
    }
}

#[derive(Clone, Copy)]
pub struct Shard {
    /// From 1.
    pub number: u64,
    pub of: u64,
}

impl Shard {
    /// The index in the whole list of this shard's schedule `own`.
    pub fn index(self, own: u64) -> u64 {
        own.wrapping_mul(self.of).wrapping_add(self.number - 1)
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse =
            |(number, of): (&str, &str)| Some(Self { number: number.parse().ok()?, of: of.parse().ok()? });
        let shard =
            text.split_once('/').and_then(parse).filter(|shard| (1..=shard.of).contains(&shard.number));
        shard.ok_or("expected I/N with I from 1 to N, such as 2/4")
    }
}
