//! Turns a file, however an editor saved it, into plain text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::error::{Problem, Result};

const MAX_BYTES: usize = 16 << 20;

pub(super) fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Problem::Unreadable(error).into_error())?;
    check_size(&bytes)?;
    decode(&bytes)
}

/// Drops byte-order marks and makes every line end in `\n`.
pub(super) fn normalize(text: &str) -> Result<String> {
    check_size(text.as_bytes())?;
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn check_size(bytes: &[u8]) -> Result<()> {
    if bytes.len() > MAX_BYTES {
        return Err(Problem::TooLarge.into_error());
    }
    Ok(())
}

/// TOML starts with an ASCII character, so a zero byte beside it marks UTF-16 as well as a BOM.
fn decode(bytes: &[u8]) -> Result<String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => {
            Err(Problem::Encoding("UTF-8 or UTF-16").into_error().after(b""))
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let valid = &bytes[..error.valid_up_to()];
            Problem::Encoding("UTF-8").into_error().after(valid)
        }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let invalid = |valid: &str| {
        let error = Problem::Encoding("UTF-16").into_error();
        error.after(valid.as_bytes())
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| invalid(&text))?);
    }
    if !odd_byte.is_empty() {
        return Err(invalid(&text));
    }
    Ok(text)
}
