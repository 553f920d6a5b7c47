//! DOT's identifiers: names, numerals, quoted strings and HTML strings.

use alloc::borrow::Cow;
use alloc::string::String;

use crate::cursor::{Cursor, is_blank};
use crate::origin::Span;
use crate::{Error, Problem};

#[derive(Clone)]
pub(super) struct Id<'a> {
    pub text: Cow<'a, str>,
    pub span: Span,
}

const KEYWORDS: [&str; 6] = ["strict", "digraph", "graph", "subgraph", "node", "edge"];

fn in_name(character: char) -> bool {
    character.is_ascii_alphanumeric()
        || matches!(character, '_' | '.')
        || !character.is_ascii() && !is_blank(character)
}

/// Takes `keyword` if it comes next, in any case.
pub(super) fn eat_keyword(cursor: &mut Cursor<'_>, keyword: &str) -> bool {
    cursor.peek();
    let found = cursor.rest().split_at_checked(keyword.len());
    let found =
        found.is_some_and(|(word, rest)| word.eq_ignore_ascii_case(keyword) && !rest.starts_with(in_name));
    cursor.offset += if found { keyword.len() } else { 0 };
    found
}

pub(super) fn id<'a>(cursor: &mut Cursor<'a>, expected: &'static str) -> Result<Id<'a>, Error> {
    let start = cursor.token_start();
    let text = match cursor.byte() {
        Some(b'"') => concatenation(cursor)?,
        Some(b'<') => html(cursor)?.into(),
        first => {
            let before = *cursor;
            cursor.offset += usize::from(first == Some(b'-'));
            let name = cursor.take_while(in_name);
            if name.is_empty() || KEYWORDS.iter().any(|keyword| name.eq_ignore_ascii_case(keyword)) {
                return Err(before.unexpected(expected));
            }
            cursor.text[start..cursor.offset].into()
        }
    };
    Ok(Id { text, span: cursor.span_since(start) })
}

/// `"a" + "b"`
fn concatenation<'a>(cursor: &mut Cursor<'a>) -> Result<Cow<'a, str>, Error> {
    let mut text = quoted(cursor)?;
    let mut ahead = *cursor;
    while ahead.eat(b'+') {
        text.to_mut().push_str(&quoted(&mut ahead)?);
        *cursor = ahead;
    }
    Ok(text)
}

fn quoted<'a>(cursor: &mut Cursor<'a>) -> Result<Cow<'a, str>, Error> {
    let start = cursor.token_start();
    cursor.expect(b'"', "a quoted string")?;
    let mut escaped = false;
    let closes = |byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    };
    let rest = cursor.rest();
    let length = rest.bytes().position(closes);
    let raw = &rest[..length.ok_or_else(|| cursor.error_since(start, Problem::Unclosed("string")))?];
    cursor.offset += raw.len() + 1;
    Ok(if raw.contains('\\') { unescape(raw).into() } else { raw.into() })
}

fn unescape(raw: &str) -> String {
    let mut text = String::new();
    let mut characters = raw.chars().peekable();
    while let Some(character) = characters.next() {
        let escape = characters.next_if(|next| character == '\\' && "\"\\\r\n".contains(*next));
        match escape {
            None => text.push(character),
            Some('\r') => drop(characters.next_if_eq(&'\n')),
            Some('\n') => {}
            Some(literal) => text.push(literal),
        }
    }
    text
}

fn html<'a>(cursor: &mut Cursor<'a>) -> Result<&'a str, Error> {
    let (start, rest) = (cursor.offset, cursor.rest());
    let mut depth = 0i64;
    let end = rest.bytes().position(|byte| {
        depth += i64::from(byte == b'<') - i64::from(byte == b'>');
        depth == 0
    });
    cursor.offset += end.unwrap_or(0) + 1;
    end.map(|end| &rest[1..end]).ok_or_else(|| cursor.error_since(start, Problem::Unclosed("HTML string")))
}

/// Moves past the graph at `cursor`, minding only its strings, comments and braces.
pub(crate) fn skip_graph(cursor: &mut Cursor<'_>) -> Result<(), Error> {
    let mut depth = 0i64;
    while let Some(byte) = cursor.peek() {
        match byte {
            b'"' => drop(quoted(cursor)?),
            b'<' => drop(html(cursor)?),
            b'/' if cursor.rest().starts_with("/*") => return Err(cursor.unexpected("a statement")),
            _ => cursor.offset += cursor.rest().chars().next().map_or(1, char::len_utf8),
        }
        depth += i64::from(byte == b'{') - i64::from(byte == b'}');
        if byte == b'}' && depth <= 0 {
            break;
        }
    }
    Ok(())
}
