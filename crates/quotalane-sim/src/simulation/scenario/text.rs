//! Turns a file, however an editor saved it, into plain text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::error::{Problem, ScenarioError};

const MAX_BYTES: usize = 1 << 20;

pub(super) fn read(path: &Path) -> Result<String, ScenarioError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(Problem::Unreadable)?;
    if bytes.len() > MAX_BYTES {
        return Err(Problem::TooLarge.into());
    }
    // TOML starts with an ASCII character, so a zero byte beside it marks UTF-16 as a BOM does.
    match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => Err(undecodable(b"")),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => decode_utf16(&bytes, u16::from_be_bytes),
        _ => (str::from_utf8(&bytes).map(str::to_owned))
            .map_err(|error| undecodable(&bytes[..error.valid_up_to()])),
    }
}

/// Drops byte-order marks and makes every line end in `\n`.
pub(super) fn normalize(text: &str) -> Result<String, ScenarioError> {
    if text.len() > MAX_BYTES {
        return Err(Problem::TooLarge.into());
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, ScenarioError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| undecodable(text.as_bytes()))?);
    }
    match odd_byte {
        [] => Ok(text),
        _ => Err(undecodable(text.as_bytes())),
    }
}

fn undecodable(text_before: &[u8]) -> ScenarioError {
    ScenarioError::from(Problem::Encoding).after(text_before, text_before.len())
}
