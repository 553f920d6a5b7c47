//! The program that goes through several cells in one run, and times each with and without its marks.

use std::path::PathBuf;

use super::cells::{Cell, PROGRAMS};
use crate::error::{Result, wrong_result};
use crate::figure::Sample;
use crate::lab::Lab;
use crate::run::Backend;

pub struct Driver<'a> {
    lab: &'a Lab,
    program: PathBuf,
}

/// One cell of one run. Times are medians, in seconds.
pub struct Timing {
    pub plain: f64,
    pub marked: f64,
    pub events: f64,
    /// Of one pass through the program, if the run had no other cell.
    counts: Vec<(&'static str, u64)>,
}

impl Timing {
    pub fn sample(&self, value: f64) -> Sample {
        Sample { value, counts: self.counts.clone() }
    }
}

impl<'a> Driver<'a> {
    pub fn build(lab: &'a Lab) -> Result<Self> {
        lab.write_headers()?;
        lab.write("programs.h", include_str!("../../../workloads/thesis/programs.h"))?;
        for program in &PROGRAMS {
            lab.write(&format!("{}.c", program.name), program.source)?;
        }
        let mut link = String::from("irs-vmm cc --manual");
        for variant in ["PLAIN", "MARKED", "LOGGED"] {
            let compile = format!("irs-vmm cc --manual -c -D{variant}");
            let source = include_str!("../../../workloads/thesis/programs.c");
            link += &format!(" {}", lab.build(&format!("{variant}.o"), &compile, source)?.display());
        }
        Ok(Self {
            lab,
            program: lab.build("thesis", &link, include_str!("../../../workloads/thesis/driver.c"))?,
        })
    }

    /// Spends about `seconds` on each cell, and checks the order of its events.
    pub fn run(
        &self,
        backend: Backend,
        vcpus: usize,
        gate: &str,
        cells: &[&Cell],
        seconds: f64,
    ) -> Result<Vec<Timing>> {
        let mut run = self.lab.run(backend, &self.program).argument(seconds);
        for word in ["--real-time", "--vcpus", &vcpus.to_string(), "--gate", gate] {
            run = run.option(word);
        }
        for cell in cells {
            let trace = self.lab.write_trace(&format!("{}.vc", cell.name), &cell.trace)?;
            run = run.argument(cell.program.name).argument(cell.rounds).argument(trace.display());
        }
        let outcome = run.expect(&format!("cells {}", cells.len()))?;
        let mut lines = outcome.rest.lines();
        let timing = |cell: &&Cell| {
            let line = lines.next().unwrap_or_default();
            let numbers: Vec<f64> = line.split(' ').map_while(|word| word.parse().ok()).collect();
            let Some((&[plain, marked, passes, events], order)) = numbers.split_first_chunk() else {
                return Err(wrong_result("times and an order", line));
            };
            cell.check_order(&order.iter().map(|&thread| thread as u32).collect::<Vec<_>>())?;
            let whole = outcome.program_time().counts.into_iter().filter(|_| cells.len() == 1);
            Ok(Timing {
                plain,
                marked,
                events,
                counts: whole.map(|(name, all)| (name, all / passes as u64)).collect(),
            })
        };
        cells.iter().map(timing).collect()
    }
}
