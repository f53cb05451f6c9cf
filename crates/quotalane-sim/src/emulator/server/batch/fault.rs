use crate::emulator::Latch;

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
