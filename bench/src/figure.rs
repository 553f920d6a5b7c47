//! Cases measured side by side.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::backend::Backend;
use crate::error::Result;
use crate::load;

/// What one run measured.
pub struct Sample {
    pub value: f64,
    /// Shown beside the value, such as hypercalls.
    pub counts: Vec<(&'static str, u64)>,
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Self { value, counts: Vec::new() }
    }
}

/// One thing to measure. `run` does it once, and fails if the result is wrong.
pub struct Case<'a> {
    label: String,
    backend: Backend,
    run: Box<dyn Fn() -> Result<Sample> + 'a>,
}

impl<'a> Case<'a> {
    pub fn new(label: impl Into<String>, backend: Backend, run: impl Fn() -> Result<Sample> + 'a) -> Self {
        Self { label: label.into(), backend, run: Box::new(run) }
    }

    pub fn needs_vm(&self) -> bool {
        !matches!(self.backend, Backend::Native | Backend::Host)
    }
}

/// One table and one chart. The first row is the one that others are compared with.
#[derive(Serialize)]
pub struct Figure {
    /// Part of the chart's file name.
    pub name: String,
    pub title: String,
    pub unit: &'static str,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    pub label: String,
    pub backend: &'static str,
    pub median: f64,
    pub least: f64,
    pub greatest: f64,
    samples: Vec<f64>,
    /// The median of each.
    pub counts: BTreeMap<&'static str, f64>,
}

/// Runs cases in turn, round after round, so that a drifting machine treats all alike. Gives each one's results.
pub fn interleave<T>(cases: usize, rounds: u32, run: impl Fn(usize) -> Result<T>) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = (0..cases).map(|_| Vec::new()).collect();
    for round in 0..rounds as usize {
        // Each round starts one case later, so that none always has the same place.
        for index in (0..cases).map(|place| (place + round) % cases) {
            load::look();
            results[index].push(run(index)?);
        }
    }
    Ok(results)
}

impl Figure {
    /// Prints the title while the rows are being measured, and then the rows.
    pub fn show(
        name: &str,
        title: &str,
        unit: &'static str,
        rows: impl FnOnce() -> Result<Vec<Row>>,
    ) -> Result<Self> {
        println!("\n{title}");
        let figure = Self { name: name.into(), title: title.into(), unit, rows: rows()? };
        print!("{figure}");
        Ok(figure)
    }
}

/// The first round warms up and does not count.
pub fn measure(cases: &[Case], repeats: u32) -> Result<Vec<Row>> {
    measure_after(1, cases, repeats)
}

pub fn measure_after(warm_ups: usize, cases: &[Case], repeats: u32) -> Result<Vec<Row>> {
    let samples = interleave(cases.len(), warm_ups as u32 + repeats, |index| (cases[index].run)())?;
    let row =
        |(case, samples): (&Case, &Vec<Sample>)| Row::new(&case.label, case.backend, &samples[warm_ups..]);
    Ok(cases.iter().zip(&samples).map(row).collect())
}

impl Row {
    pub fn new(label: &str, backend: Backend, samples: &[Sample]) -> Self {
        let values: Vec<f64> = samples.iter().map(|sample| sample.value).collect();
        let mut counts = BTreeMap::<_, Vec<f64>>::new();
        for &(name, count) in samples.iter().flat_map(|sample| &sample.counts) {
            counts.entry(name).or_default().push(count as f64);
        }
        Self {
            label: label.into(),
            backend: backend.label(),
            median: median(values.clone()),
            least: values.iter().copied().fold(f64::INFINITY, f64::min),
            greatest: values.iter().copied().fold(f64::NEG_INFINITY, f64::max),
            samples: values,
            counts: counts.into_iter().map(|(name, counts)| (name, median(counts))).collect(),
        }
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Three significant digits, or all that stand before the point.
pub fn rounded(value: f64) -> String {
    let decimals = if value > 0.0 { (2.0 - value.log10().floor()).max(0.0) as usize } else { 0 };
    format!("{value:.decimals$}")
}

/// The rows, as a table.
impl fmt::Display for Figure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.rows.iter().map(|row| row.label.len()).max().unwrap_or(0);
        for row in &self.rows {
            let [median, least, greatest, ratio] =
                [row.median, row.least, row.greatest, row.median / self.rows[0].median].map(rounded);
            let spread = format!("({least} to {greatest})");
            write!(out, "  {:width$}  {:12}", row.label, row.backend)?;
            write!(out, "{median:>8} {}  {spread:20}{ratio:>7}x", self.unit)?;
            for (name, count) in &row.counts {
                write!(out, "  {count} {name}")?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn cases_interleave_and_the_warm_up_does_not_count() {
        let order = &RefCell::new(String::new());
        let case = |label: &'static str| {
            Case::new(label, Backend::Native, move || {
                order.borrow_mut().push_str(label);
                Ok(Sample { value: order.borrow().len() as f64, counts: vec![("calls", 7)] })
            })
        };
        let rows = measure(&[case("a"), case("b")], 3).unwrap();
        assert_eq!(*order.borrow(), "abbaabba");
        let a = &rows[0];
        assert_eq!((a.least, a.median, a.greatest, a.counts["calls"]), (4.0, 5.0, 8.0, 7.0));
    }

    #[test]
    fn numbers_keep_three_digits() {
        assert_eq!([0.0, 0.012345, 1.2345, 12345.6].map(rounded), ["0", "0.0123", "1.23", "12346"]);
    }
}
