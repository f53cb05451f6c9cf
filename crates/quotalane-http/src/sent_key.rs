//! Keeps a provider's key out of its replies. Some errors quote it, as Google's do.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};
use memchr::memmem;

/// Shorter keys are stand-ins for a server that needs none. They would match ordinary words in an
/// error, and in an answer the sample code that a model has learned.
const SHORTEST_IN_ERROR: usize = 8;
const SHORTEST_IN_ANSWER: usize = 19;

/// The header value that carried the key.
#[derive(Clone, Debug)]
pub struct SentKey(HeaderValue);

impl SentKey {
    /// The key that a request is about to carry.
    pub fn in_request(headers: &HeaderMap) -> Option<Self> {
        let value = headers.values().find(|it| it.is_sensitive())?;
        Some(Self(value.clone()))
    }

    /// Whether to look for it in a reply with this status.
    pub fn is_secret_in(&self, status: StatusCode) -> bool {
        let length = self.key().len();
        length >= SHORTEST_IN_ANSWER || (length >= SHORTEST_IN_ERROR && !status.is_success())
    }

    /// The length stays, so the reply's framing holds.
    pub fn hide_in(&self, text: Bytes) -> Bytes {
        let (key, mut clean) = (self.key(), None);
        for at in memmem::find_iter(&text, key) {
            clean.get_or_insert_with(|| text.to_vec())[at..at + key.len()].fill(b'*');
        }
        clean.map_or(text, Bytes::from)
    }

    /// Blanks each header that quotes it.
    pub fn hide_in_headers(&self, headers: &mut HeaderMap) {
        let key = self.key();
        for value in headers.values_mut() {
            if value.len() >= key.len() && memmem::find(value.as_bytes(), key).is_some() {
                *value = HeaderValue::from_static("*");
            }
        }
    }

    fn key(&self) -> &[u8] {
        let value = self.0.as_bytes();
        value.strip_prefix(b"Bearer ").unwrap_or(value)
    }
}
