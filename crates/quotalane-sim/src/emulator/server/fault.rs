//! Failures that a test asks for.

use std::{collections::VecDeque, time::Duration};

use axum::{
    body::Bytes,
    http::{HeaderMap, StatusCode},
};
use tokio::sync::watch;

const MAX_SCRIPTED_FAULTS: usize = 1_024;

/// What happens to one call in place of the usual reply, in the words of the API that it used.
///
/// Faults that answer with an error status never reach the books. The four that answer 200 are
/// judged and charged as usual, and are lost on a call that the books refuse.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fault {
    /// 429 on a per-minute request limit.
    RateLimit {
        /// The hint, if any. Anthropic rounds it up to seconds, and Vertex never gives one.
        retry_after: Option<Duration>,
    },
    /// 429 whose only hint is `Retry-After` as an HTTP date.
    RateLimitWithDate {
        /// How far ahead the date lies, before it is rounded up to a second.
        retry_after: Duration,
    },
    /// 429 because the money ran out: `insufficient_quota` or its counterpart.
    InsufficientQuota,
    /// 429 on a per-day quota, with the misleading 5 s hint that Gemini gives.
    DailyQuota,
    /// 503, or 529 from Anthropic.
    Overload,
    /// 400.
    BadRequest,
    /// 500.
    ServerError,
    /// 200 and the first chunk, then an overload error. A plain call gets the error as its body.
    OverloadEvent,
    /// Like [`OverloadEvent`](Self::OverloadEvent), with a rate-limit error.
    RateLimitEvent,
    /// 200 and the first chunk, or half of a plain body, then the connection breaks.
    CutStream,
    /// 200 and the first chunk, or half of a plain body, then nothing until the latch is released.
    PausedStream(Latch),
    /// Exactly this reply.
    Raw {
        /// The status.
        status: StatusCode,
        /// The headers. The server adds `Date` and the framing unless they are here.
        headers: HeaderMap,
        /// The bytes of the body.
        body: Bytes,
    },
}

/// What happens to one batch in place of the usual course, in the words of the API that it used.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum BatchFault {
    /// Creation answers 400 and makes no batch.
    Refused,
    /// Creation answers 503 and makes no batch.
    Unavailable,
    /// The batch is made, but creation answers 500.
    ReplyLost,
    /// The batch is made at once, and creation answers only when the latch is released.
    ReplyHeld(Latch),
    /// The batch stays in progress until the latch is released or the batch is cancelled.
    Held(Latch),
    /// The batch ends failed as a whole, as with OpenAI's `token_limit_exceeded`. Anthropic has no
    /// such state, so there every item is errored.
    Failed,
    /// The batch expires. Gemini leaves the unfinished items out of its results.
    Expired {
        /// How many items, from the first on, have results.
        finished: usize,
    },
    /// Some items fail with a server error.
    ItemErrors {
        /// 3 fails the third item, the sixth and so on. 0 fails none.
        every: usize,
    },
}

/// Holds [paused streams](Fault::PausedStream) and [batches](BatchFault) until any clone of it is released.
#[derive(Clone, Debug, Default)]
pub struct Latch(watch::Sender<bool>);

impl Latch {
    /// A latch that holds.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets go of what it holds, and of what has yet to reach it.
    pub fn release(&self) {
        self.0.send_replace(true);
    }

    pub(super) fn is_released(&self) -> bool {
        *self.0.borrow()
    }

    pub(super) async fn released(&self) {
        // The channel cannot close, because `self` is a sender.
        let _ = self.0.subscribe().wait_for(|released| *released).await;
    }
}

/// The faults that are yet to come.
#[derive(Debug, Default)]
pub(super) struct Script {
    pub(super) direct: VecDeque<Fault>,
    pub(super) batches: VecDeque<BatchFault>,
    /// Every so many direct calls fail. 0 fails none.
    pub(super) nth: u64,
    /// Since `nth` was set.
    pub(super) calls: u64,
}

impl Script {
    pub(super) fn on_call(&mut self) -> Option<Fault> {
        self.calls += 1;
        let periodic = match self.calls.checked_div(self.nth) {
            _ if !self.calls.is_multiple_of(self.nth) => None,
            Some(failures) if failures.is_multiple_of(2) => Some(Fault::ServerError),
            _ => Some(Fault::Overload),
        };
        self.direct.pop_front().or(periodic)
    }
}

pub(super) fn enqueue<F>(faults: &mut VecDeque<F>, fault: F) {
    let has_room = faults.len() < MAX_SCRIPTED_FAULTS;
    assert!(has_room, "too many scripted faults are waiting");
    faults.push_back(fault);
}
