//! A position in a text, with the blanks, comments and numbers that both formats share.

use alloc::string::String;

use crate::origin::Span;
use crate::{Error, Problem};

pub(crate) const LINE_ENDS: [char; 2] = ['\n', '\r'];

/// White space, and the invisible characters that editors and web pages leave behind.
pub(crate) fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{2060}')
}

/// The start of `text`, short enough to quote in a message.
pub(crate) fn abridged(text: &str) -> String {
    text.chars().take(72).collect()
}

#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a> {
    pub text: &'a str,
    pub offset: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str, offset: usize) -> Self {
        Self { text, offset }
    }

    pub fn rest(&self) -> &'a str {
        &self.text[self.offset..]
    }

    pub fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.offset).copied()
    }

    pub fn take_while(&mut self, accept: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let length = rest.find(|character| !accept(character)).unwrap_or(rest.len());
        self.offset += length;
        &rest[..length]
    }

    /// Takes the rest of the line, without its end.
    pub fn take_line(&mut self) -> &'a str {
        self.take_while(|character| !LINE_ENDS.contains(&character))
    }

    /// Takes a `#`, `//` or `/* */` comment, if one starts here. One that is never closed is left for
    /// `unexpected` to report.
    pub fn take_comment(&mut self) -> Option<&'a str> {
        let rest = self.rest();
        if rest.starts_with('#') || rest.starts_with("//") {
            return Some(self.take_line());
        }
        let length = rest.strip_prefix("/*")?.find("*/")? + "/**/".len();
        self.offset += length;
        Some(&rest[..length])
    }

    /// Skips blanks and comments, and looks at the next byte.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        match self.byte()? {
            byte @ (b'$'..=b'.' | b'0'..=b'~') => Some(byte),
            _ => self.skip_blanks(),
        }
    }

    fn skip_blanks(&mut self) -> Option<u8> {
        self.take_while(is_blank);
        while self.take_comment().is_some() {
            self.take_while(is_blank);
        }
        self.byte()
    }

    /// The offset of the next token.
    pub fn token_start(&mut self) -> usize {
        self.peek();
        self.offset
    }

    /// Takes the ASCII character `token` if it comes next.
    #[inline]
    pub fn eat(&mut self, token: u8) -> bool {
        let found = self.peek() == Some(token);
        self.offset += usize::from(found);
        found
    }

    #[inline]
    pub fn expect(&mut self, token: u8, expected: &'static str) -> Result<(), Error> {
        if self.eat(token) { Ok(()) } else { Err(self.unexpected(expected)) }
    }

    #[inline]
    pub fn number(&mut self, expected: &'static str) -> Result<u64, Error> {
        let start = self.token_start();
        let mut value = Some(0u64);
        while let Some(digit @ b'0'..=b'9') = self.byte() {
            value = value.and_then(|value| value.checked_mul(10)?.checked_add((digit - b'0').into()));
            self.offset += 1;
        }
        if self.offset == start {
            return Err(self.unexpected(expected));
        }
        value.ok_or_else(|| self.error_since(start, Problem::NumberTooLarge))
    }

    pub fn span_since(&self, start: usize) -> Span {
        Span::new(start, self.offset)
    }

    #[cold]
    pub fn error_since(&self, start: usize, problem: Problem) -> Error {
        Error::in_text(problem, self.text, self.span_since(start))
    }

    /// Reports that something other than `expected` comes next.
    #[cold]
    pub fn unexpected(&self, expected: &'static str) -> Error {
        let rest = self.rest();
        let Some(first) = rest.chars().next() else {
            let end = self.text.trim_end_matches(is_blank).len();
            return Error::in_text(Problem::CutOff { expected }, self.text, Span::new(end, end));
        };
        let word = abridged(Self::new(rest, 0).take_while(char::is_alphanumeric));
        let found = if word.is_empty() { first.into() } else { word };
        let span = Span::new(self.offset, self.offset + found.len());
        let problem = match found.as_str() {
            "/" if rest.starts_with("/*") => Problem::Unclosed("comment"),
            "\n" | "\r" => Problem::Unexpected { expected, found: "end of line".into() },
            _ => Problem::Unexpected { expected, found },
        };
        Error::in_text(problem, self.text, span)
    }
}
