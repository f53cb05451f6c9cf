//! Makes the errors that layers give. Their variants may gain fields, so only this crate can.

use std::fmt::Display;

use tokio::task::JoinError;
use tokio::time::Instant;

use crate::error::Error;

/// The call cannot be made as it is.
pub fn invalid(problem: impl Display) -> Error {
    Error::invalid(problem)
}

/// A task that worked on the call has panicked, or tokio is shutting down.
pub fn of_task(error: JoinError) -> Error {
    Error::of_task(error)
}

/// A task that worked on the call has ended without an answer.
pub fn crashed() -> Error {
    Error::Crashed {}
}

/// `problem` continues "the idempotency key".
pub fn idempotency_conflict(problem: impl Display) -> Error {
    let problem = problem.to_string();
    Error::IdempotencyConflict { problem }
}

/// The first call with this idempotency key has not ended.
pub fn still_in_flight(retry_at: Instant) -> Error {
    Error::StillInFlight { retry_at }
}
