//! Turns a file's bytes into text, however an editor saved them.

use alloc::string::String;
use alloc::vec::Vec;

use crate::{Error, MAX_BYTES, Problem};

/// Decodes UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
///
/// Other bytes are taken for Latin-1. That is no guess at the order, which is all written in ASCII: at
/// worst a title comes out wrong.
pub fn decode(bytes: Vec<u8>) -> Result<String, Error> {
    if bytes.len() > MAX_BYTES {
        return Err(Problem::TooLong.into());
    }
    let mut text = match bytes[..] {
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => from_utf16(&bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => from_utf16(&bytes, u16::from_le_bytes),
        _ => String::from_utf8(bytes).unwrap_or_else(|error| from_mixed(error.as_bytes())),
    };
    if text.contains('\0') {
        return Err(Problem::NotText.into());
    }
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair));
    char::decode_utf16(units).map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn from_mixed(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}
