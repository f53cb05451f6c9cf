//! Puts the scheduler's refusals in the caller's terms.

use quotalane_core::{Blocked, Failure, Moment, Refusal};

use crate::Error;
use crate::model::Model;
use crate::telemetry::{EventKind, Rejection};

pub(crate) fn to_error(model: &Model, refusal: Refusal) -> Error {
    match refusal {
        Refusal::Later(blocked) => rate_limited(model, model.context.clock.now(), &blocked, None),
        Refusal::TooLarge {
            limit,
            needed,
            largest,
        } => Error::TooLarge {
            model: model.name.to_string(),
            limit,
            needed,
            largest,
        },
        Refusal::Unavailable { until } => Error::Unavailable {
            model: model.name.to_string(),
            retry_at: model.context.clock.instant(until),
        },
        Refusal::Closed => Error::ShuttingDown,
    }
}

pub(crate) fn rate_limited(
    model: &Model,
    now: Moment,
    blocked: &Blocked,
    failure: Option<Failure>,
) -> Error {
    Error::RateLimited {
        model: model.name.to_string(),
        retry_at: model.context.clock.instant(blocked.retry_at),
        retry_after: blocked.retry_at.since(now),
        reason: blocked.reason,
        limit: blocked.limit,
        quota_metric: blocked.quota_metric.as_deref().map(Box::from),
        failure: failure.map(Box::new),
    }
}

pub(crate) fn to_event(refusal: &Refusal) -> EventKind {
    let (rejection, reason, retry_at) = match refusal {
        Refusal::Later(blocked) => (
            Rejection::RateLimited,
            Some(blocked.reason),
            Some(blocked.retry_at),
        ),
        Refusal::TooLarge { .. } => (Rejection::TooLarge, None, None),
        Refusal::Unavailable { until } => (Rejection::Unavailable, None, Some(*until)),
        Refusal::Closed => (Rejection::ShuttingDown, None, None),
    };
    EventKind::QuotaRejected {
        rejection,
        reason,
        retry_at: retry_at.map(Into::into),
    }
}
