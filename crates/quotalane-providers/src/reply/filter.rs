//! Removes the usage chunk from a stream whose client didn't ask for it.

use std::ops::Range;

use bytes::{Bytes, BytesMut};

use super::findings::Findings;
use super::sse::{Event, EventStream};

#[derive(Default)]
pub(super) struct UsageFilter {
    /// The start of an event that may be the usage chunk.
    held: BytesMut,
}

impl UsageFilter {
    /// A chunk of whole events without the usage chunk is passed on uncopied.
    pub(super) fn feed(
        &mut self,
        mut chunk: Bytes,
        stream: &mut EventStream,
        findings: &mut Findings,
    ) -> Bytes {
        // Offsets count from the first byte that is held.
        let held = self.held.len();
        let mut decided = 0;
        let mut cuts = Vec::new();
        stream.feed(&chunk, findings, |end, event| {
            if event == Event::UsageOnly {
                cuts.push(decided..held + end);
            }
            decided = held + end;
        });
        if !stream.may_be_usage() {
            decided = held + chunk.len();
        }

        let ready = if held == 0 {
            self.held.extend_from_slice(&chunk.split_off(decided));
            chunk
        } else {
            self.held.extend_from_slice(&chunk);
            self.held.split_to(decided).freeze()
        };
        without(ready, &cuts)
    }

    /// `last` is the event that the stream ended in, without the blank line after it.
    pub(super) fn flush(&mut self, last: Event) -> Bytes {
        let held = std::mem::take(&mut self.held);
        match last {
            Event::UsageOnly => Bytes::new(),
            Event::Other => held.freeze(),
        }
    }
}

fn without(bytes: Bytes, cuts: &[Range<usize>]) -> Bytes {
    if cuts.is_empty() {
        return bytes;
    }
    let mut kept = Vec::with_capacity(bytes.len());
    let mut from = 0;
    for cut in cuts {
        kept.extend_from_slice(bytes.get(from..cut.start).unwrap_or_default());
        from = cut.end;
    }
    kept.extend_from_slice(bytes.get(from..).unwrap_or_default());
    kept.into()
}
