//! Quotes a place in a trace's text. A line may be megabytes long, so quotations are clipped.

use irs_trace::Origin;

use super::printable;

/// How many characters are shown before a place, and from it on.
const BEFORE: usize = 40;
const AFTER: usize = 60;

/// `t.vc:3:12`
pub fn place(name: &str, origin: &Origin) -> String {
    format!("{name}:{}:{}", origin.line, origin.column)
}

/// `t.vc:3:12  (2,[9:3])`
pub fn citation(name: &str, text: &str, origin: &Origin) -> String {
    let words = text[origin.span.clone()].split_whitespace();
    let mut characters = words.flat_map(|word| std::iter::once(' ').chain(word.chars())).skip(1);
    format!("{}  {}", place(name, origin), clip(&mut characters, AFTER))
}

/// The source line, and a line of carets under the place.
pub fn underlined(text: &str, origin: &Origin) -> [String; 2] {
    let in_line = |character: &char| !matches!(character, '\n' | '\r');
    let (head, tail) = text.split_at(origin.span.start);
    let before: String = clip(&mut head.chars().rev().take_while(in_line), BEFORE).chars().rev().collect();
    let after = clip(&mut tail.chars().take_while(in_line), AFTER);
    let carets = text[origin.span.clone()].chars().take_while(in_line).take(AFTER).count().max(1);
    let number = origin.line.to_string();
    let (gutter, indent) = (" ".repeat(number.len()), " ".repeat(before.chars().count()));
    [format!("{number} | {before}{after}"), format!("{gutter} | {indent}{}", "^".repeat(carets))]
}

fn clip(characters: &mut impl Iterator<Item = char>, limit: usize) -> String {
    let shown: String = characters.by_ref().take(limit).collect();
    let is_clipped = shown.chars().count() == limit && characters.next().is_some();
    printable(&shown) + if is_clipped { "..." } else { "" }
}
