//! Reads parts of a base64 file without decoding the rest.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD_INDIFFERENT};
use memchr::memchr;

use crate::json::next_char;

/// A file that a request carries inline.
#[derive(Debug)]
pub(crate) struct Base64<'a>(Cow<'a, [u8]>);

impl<'a> Base64<'a> {
    /// `raw` is a JSON string's contents.
    pub(crate) fn new(mut raw: &'a [u8]) -> Self {
        // Some encoders escape `/` or `+`, or wrap lines. Offsets hold only once that is undone.
        let mut clean = Vec::new();
        while let Some((plain, escaped)) =
            memchr(b'\\', raw).and_then(|at| raw.split_at_checked(at))
            && let Some((character, rest)) = next_char(escaped)
        {
            clean.extend_from_slice(plain);
            clean.extend(u8::try_from(character).ok().filter(u8::is_ascii_graphic));
            raw = rest;
        }
        if clean.is_empty() {
            return Self(raw.into());
        }
        clean.extend_from_slice(raw);
        Self(clean.into())
    }

    /// Splits a `data:` URL into its media type and its file.
    pub(crate) fn from_data_url(raw: &'a [u8]) -> Option<(&'a [u8], Self)> {
        let url = raw.strip_prefix(b"data:")?;
        let (header, file) = url.split_at_checked(memchr(b',', url)? + 1)?;
        Some((header.split(|&byte| byte == b';').next()?, Self::new(file)))
    }

    /// The file's size in bytes, give or take its padding.
    pub(crate) fn len(&self) -> usize {
        self.0.len() / 4 * 3
    }

    /// About `len` bytes from `offset` on: fewer at the file's end, none if it is not base64.
    pub(crate) fn read(&self, offset: usize, len: usize) -> Vec<u8> {
        let text = self.0.get(offset / 3 * 4..).unwrap_or_default();
        let text = text.get(..(len / 3 + 2) * 4).unwrap_or(text);
        let mut bytes = STANDARD_NO_PAD_INDIFFERENT
            .decode(text)
            .or_else(|_| URL_SAFE_NO_PAD_INDIFFERENT.decode(text))
            .unwrap_or_default();
        bytes.drain(..bytes.len().min(offset % 3));
        bytes
    }

    /// Searches the first `len` bytes and then the last, where formats keep their indexes.
    pub(crate) fn find_at_ends<T>(&self, len: usize, find: fn(&[u8]) -> Option<T>) -> Option<T> {
        find(&self.read(0, len)).or_else(|| find(&self.read(self.len().checked_sub(len)?, len)))
    }
}
