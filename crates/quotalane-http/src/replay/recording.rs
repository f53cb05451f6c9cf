//! A reply as it was passed on, to be passed on again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::response::Parts;
use http::{Response, StatusCode};
use serde::{Deserialize, Serialize};

use super::ReplySlot;
use crate::{Replayed, Served};

pub(crate) struct Recording {
    head: Head,
    body: Bytes,
}

/// In a shared store it goes before the body, as one line of JSON.
#[derive(Serialize, Deserialize)]
struct Head {
    status: u16,
    /// Only those that describe the body. The others, such as quota figures, go stale.
    headers: Vec<(String, String)>,
    model: String,
    provider: Option<String>,
}

/// Copies a reply as it goes by.
pub(crate) struct Recorder {
    claim: ReplySlot,
    head: Head,
    /// `None` once it is too large.
    body: Option<Vec<u8>>,
}

impl Recording {
    pub(super) fn size(&self) -> usize {
        self.body.len()
    }

    pub(crate) fn replay(&self, source: Replayed, waited: Duration) -> Response<Bytes> {
        let mut reply = Response::new(self.body.clone());
        *reply.status_mut() = StatusCode::from_u16(self.head.status).unwrap_or_default();
        *reply.headers_mut() = (self.head.headers.iter())
            .filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)))
            .collect();
        reply.extensions_mut().insert(Served {
            model: self.head.model.clone(),
            provider: self.head.provider.clone(),
            attempts: 0,
            waited,
            replayed: Some(source),
        });
        reply
    }

    #[cfg(feature = "redis")]
    pub(super) fn encode(&self) -> Vec<u8> {
        let head = serde_json::to_vec(&self.head).unwrap_or_default();
        [&*head, b"\n", &self.body].concat()
    }

    #[cfg(feature = "redis")]
    pub(super) fn decode(stored: Vec<u8>) -> Option<Self> {
        let head_length = stored.iter().position(|byte| *byte == b'\n')?;
        let head: Head = serde_json::from_slice(&stored[..head_length]).ok()?;
        let body = Bytes::from(stored).slice(head_length + 1..);
        (StatusCode::from_u16(head.status).is_ok()).then_some(Self { head, body })
    }
}

impl Recorder {
    pub(crate) fn new(claim: ReplySlot, reply: &Parts, served: Served) -> Self {
        let headers = [CONTENT_TYPE, CONTENT_ENCODING].map(|name| {
            let value = reply.headers.get(&name)?.to_str().ok()?;
            Some((name.to_string(), value.to_owned()))
        });
        let head = Head {
            status: reply.status.as_u16(),
            headers: headers.into_iter().flatten().collect(),
            model: served.model,
            provider: served.provider,
        };
        let body = Some(Vec::new());
        Self { claim, head, body }
    }

    pub(crate) fn push(&mut self, data: &[u8]) {
        self.body.take_if(|_| !self.claim.reserve(data.len()));
        if let Some(body) = &mut self.body {
            body.extend_from_slice(data);
        }
    }

    pub(crate) fn is_compressed(&self) -> bool {
        (self.head.headers.iter()).any(|(name, _)| name == CONTENT_ENCODING.as_str())
    }

    /// The reply has ended well.
    pub(crate) fn finish(self) {
        let Self { claim, head, body } = self;
        let body = body.map(|body| body.into_boxed_slice().into());
        claim.fulfil(body.map(|body| Arc::new(Recording { head, body })));
    }
}
