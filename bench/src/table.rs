//! Figures as the Markdown tables of the manual.

use crate::backend::Backend;
use crate::figure::{Figure, Row, rounded};

pub struct Table {
    /// It has the figures whose names begin with this. The rest of the name heads the figure's lines.
    prefix: &'static str,
    /// Of the first column, with the unit.
    heading: &'static str,
    layout: Layout,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// A line for each case, with its range and these counts.
    List(&'static [&'static str]),
    /// A line for each figure and back end, and a column for each label. A native case is on every line.
    Grid,
    /// The same, with the later columns as multiples of the first.
    Ratios,
    /// The same, and their geometric mean.
    RatiosAndMean,
}

impl Table {
    pub const fn new(prefix: &'static str, heading: &'static str, layout: Layout) -> Self {
        Self { prefix, heading, layout }
    }

    /// `None` if no figure is for it.
    pub fn of(&self, figures: &[Figure]) -> Option<String> {
        let named =
            figures.iter().filter_map(|figure| Some((figure.name.strip_prefix(self.prefix)?, figure)));
        let named: Vec<_> = named.map(|(name, figure)| (name.trim_start_matches('-'), figure)).collect();
        let mut lines = match self.layout {
            _ if named.is_empty() => return None,
            Layout::List(counts) => list(&named, counts),
            layout => grid(&named, layout),
        };
        lines[0][0] = self.heading.into();
        // A back end that all lines share is named once.
        if lines[2..].iter().all(|line| line[1] == lines[1][1] || line[1].is_empty()) {
            lines[0][0] = format!("{}, {}", self.heading, lines[1][1]);
            lines.iter_mut().for_each(|line| drop(line.remove(1)));
        }
        let is_text = |column: usize| column == 0 || lines[0][column] == BACK_END;
        let rule: String = (0..lines[0].len()).map(|it| if is_text(it) { "---|" } else { "---:|" }).collect();
        let mut text: Vec<_> = lines.iter().map(|line| format!("| {} |\n", line.join(" | "))).collect();
        text.insert(1, format!("|{rule}\n"));
        Some(text.concat())
    }
}

const BACK_END: &str = "Back end";

fn rows<'a>(named: &[(&str, &'a Figure)]) -> impl Iterator<Item = &'a Row> {
    named.iter().flat_map(|(_, figure)| &figure.rows)
}

fn distinct<T: PartialEq>(all: impl Iterator<Item = T>) -> Vec<T> {
    all.fold(Vec::new(), |mut seen, next| {
        if !seen.contains(&next) {
            seen.push(next);
        }
        seen
    })
}

fn list(named: &[(&str, &Figure)], counts: &[&str]) -> Vec<Vec<String>> {
    let head = ["", BACK_END, "median", "range"].iter().chain(counts).map(|it| it.to_string()).collect();
    let line = |row: &Row| {
        let range = format!("{}–{}", rounded(row.least), rounded(row.greatest));
        let counts = counts.iter().map(|&name| row.counts.get(name).map(f64::to_string).unwrap_or_default());
        [row.label.clone(), row.backend.into(), rounded(row.median), range]
            .into_iter()
            .chain(counts)
            .collect()
    };
    [head].into_iter().chain(rows(named).map(line)).collect()
}

fn grid(named: &[(&str, &Figure)], layout: Layout) -> Vec<Vec<String>> {
    let (labels, native) = (distinct(rows(named).map(|row| &*row.label)), Backend::Native.label());
    let mut values = Vec::new();
    for (name, figure) in named {
        let backends = distinct(figure.rows.iter().map(|row| row.backend).filter(|&it| it != native));
        for &backend in if backends.is_empty() { std::slice::from_ref(&native) } else { &backends[..] } {
            let cell = |label: &&str| {
                let is_it = |row: &&Row| row.label == *label && [backend, native].contains(&row.backend);
                figure.rows.iter().find(is_it).map(|row| row.median)
            };
            let mut cells: Vec<_> = labels.iter().map(cell).collect();
            if let ([base, rest @ ..], true) = (&mut cells[..], layout != Layout::Grid) {
                rest.iter_mut().for_each(|cell| *cell = cell.zip(*base).map(|(value, base)| value / base));
            }
            values.push((*name, backend, cells));
        }
    }
    if layout == Layout::RatiosAndMean {
        let mean = |column: usize| {
            let logarithms = values.iter().map(|line| line.2[column].filter(|_| column > 0).map(f64::ln));
            logarithms.sum::<Option<f64>>().map(|sum| (sum / values.len() as f64).exp())
        };
        values.push(("**Geometric mean**", "", (0..labels.len()).map(mean).collect()));
    }
    let mark = |column: usize| if column > 0 && layout != Layout::Grid { "×" } else { "" };
    let line = |(name, backend, cells): &(&str, &str, Vec<Option<f64>>)| {
        let cells =
            cells.iter().enumerate().map(|(at, it)| it.map(|it| rounded(it) + mark(at)).unwrap_or_default());
        [name.to_string(), backend.to_string()].into_iter().chain(cells).collect()
    };
    let head = ["", BACK_END].iter().chain(&labels).map(|it| it.to_string()).collect();
    [head].into_iter().chain(values.iter().map(line)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_to_the_first_column_and_have_their_mean() {
        let figure = |name: &str, native: f64, ours: f64| Figure {
            name: name.into(),
            title: String::new(),
            unit: "s",
            rows: vec![
                Row::new("plain", Backend::Native, &[native.into()]),
                Row::new("ours", Backend::Host, &[ours.into()]),
            ],
        };
        let figures = [figure("time-a", 2.0, 4.0), figure("other", 1.0, 1.0), figure("time-b", 0.5, 4.0)];
        let table = Table::new("time", "Seconds", Layout::RatiosAndMean).of(&figures).unwrap();
        let expected = "| Seconds, host | plain | ours |\n|---|---:|---:|\n| a | 2.00 | 2.00× |\n| b | 0.500 | 8.00× |\n\
                        | **Geometric mean** |  | 4.00× |\n";
        assert_eq!(table, expected);
        assert_eq!(Table::new("none", "", Layout::Grid).of(&figures), None);
    }
}
