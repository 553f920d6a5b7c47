//! A figure as a bar chart: a bar to each median, and a line from the least to the greatest.

use crate::figure::{Figure, rounded};

const CHARACTER_WIDTH: f64 = 7.5;
const MARGIN: f64 = 16.0;
const HEADING_HEIGHT: f64 = 56.0;
const ROW_HEIGHT: f64 = 28.0;
const BAR_HEIGHT: f64 = 18.0;
const LONGEST_BAR: f64 = 400.0;
const ROOM_FOR_VALUE: f64 = 140.0;

pub fn svg(figure: &Figure, hardware: &str) -> String {
    let labels: Vec<_> = figure.rows.iter().map(|row| format!("{}, {}", row.label, row.backend)).collect();
    let left = 2.0 * MARGIN + CHARACTER_WIDTH * labels.iter().map(String::len).max().unwrap_or(0) as f64;
    let scale = LONGEST_BAR / figure.rows.iter().map(|row| row.greatest).fold(f64::EPSILON, f64::max);
    let width = left + LONGEST_BAR + ROOM_FOR_VALUE;
    let height = HEADING_HEIGHT + ROW_HEIGHT * figure.rows.len() as f64 + MARGIN;

    let better = if figure.unit.ends_with("/s") { "more" } else { "less" };

    let mut parts = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}""#),
        r#" font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>"#.into(),
        text(MARGIN, 24.0, r#"font-weight="bold""#, &figure.title),
        text(
            MARGIN,
            42.0,
            r#"fill="dimgray""#,
            &format!("{hardware}. Median and range; {better} is better."),
        ),
    ];
    for (index, (row, label)) in figure.rows.iter().zip(&labels).enumerate() {
        let middle = HEADING_HEIGHT + ROW_HEIGHT * (index as f64 + 0.5);
        let [median, least, greatest] = [row.median, row.least, row.greatest].map(|it| left + it * scale);
        let baseline = middle + 4.0;
        parts.extend([
            text(left - MARGIN / 2.0, baseline, r#"text-anchor="end""#, label),
            format!(
                r#"<path d="M{left} {middle}H{median:.1}" stroke="steelblue" stroke-width="{BAR_HEIGHT}"/>"#
            ),
            format!(r#"<path d="M{least:.1} {middle}H{greatest:.1}" stroke="black"/>"#),
            text(greatest + MARGIN / 2.0, baseline, "", &format!("{} {}", rounded(row.median), figure.unit)),
        ]);
    }
    parts.join("\n") + "\n</svg>\n"
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y}" {attributes}>{words}</text>"#)
}
