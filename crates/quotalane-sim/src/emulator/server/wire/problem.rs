//! What went wrong, before it is put in any provider's words.

use std::time::Duration;

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use super::{Endpoint, Route, errors, headers};
use crate::emulator::{Limit, Refusal, Rejection};

const MINUTE: Duration = Duration::from_secs(60);
pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug)]
pub(in crate::emulator::server) enum Problem {
    RateLimited {
        limit: Limit,
        used: u64,
        requested: u64,
        retry_after: Option<Duration>,
    },
    TooLarge {
        limit: Limit,
        requested: u64,
    },
    OutOfCredit,
    Overloaded,
    BadRequest(String),
    BodyTooLong,
    NotFound(String),
    Internal,
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Overloaded => Self::Overloaded,
            Rejection::Refused(Refusal::RateLimited {
                limit,
                used,
                requested,
                retry_after,
            }) => Self::RateLimited {
                limit,
                used,
                requested,
                retry_after: Some(retry_after),
            },
            Rejection::Refused(Refusal::TooLarge { limit, requested }) => {
                Self::TooLarge { limit, requested }
            }
            Rejection::Refused(refusal @ Refusal::TooManyModels) => {
                Self::NotFound(refusal.to_string())
            }
        }
    }
}

impl Problem {
    /// A scripted refusal, which needs some limit to name.
    pub(in crate::emulator::server) fn minute_spent(retry_after: Option<Duration>) -> Self {
        Self::spent(Limit::requests(1_000, MINUTE), retry_after)
    }

    pub(in crate::emulator::server) fn day_spent(retry_after: Duration) -> Self {
        Self::spent(Limit::requests(10_000, DAY), Some(retry_after))
    }

    fn spent(limit: Limit, retry_after: Option<Duration>) -> Self {
        Self::RateLimited {
            limit,
            used: limit.amount,
            requested: 1,
            retry_after,
        }
    }

    pub(in crate::emulator::server) fn body(&self, route: Route<'_>, model: &str) -> Value {
        errors::body(self, route, model)
    }

    pub(in crate::emulator::server) fn response(&self, route: Route<'_>, model: &str) -> Response {
        let mut body = self.body(route, model);
        if route.endpoint == Endpoint::GenerateContentArray {
            body = json!([body]);
        }
        let status = match (self, route.endpoint) {
            (Self::Overloaded, Endpoint::Messages) => {
                StatusCode::from_u16(529).unwrap_or(self.status())
            }
            _ => self.status(),
        };
        let hint = match *self {
            Self::RateLimited { retry_after, .. } => retry_after,
            _ => None,
        };
        (
            status,
            hint.map(|wait| headers::retry_after(route.host, wait)),
            Json(body),
        )
            .into_response()
    }

    pub(in crate::emulator::server) fn status(&self) -> StatusCode {
        match self {
            Self::RateLimited { .. } | Self::TooLarge { .. } | Self::OutOfCredit => {
                StatusCode::TOO_MANY_REQUESTS
            }
            Self::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::BodyTooLong => StatusCode::PAYLOAD_TOO_LARGE,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    /// For the problems whose wording no client depends on.
    pub(in crate::emulator::server) fn summary(&self) -> &str {
        match self {
            Self::BadRequest(reason) | Self::NotFound(reason) => reason,
            Self::RateLimited { .. } | Self::TooLarge { .. } => "A rate limit was exceeded.",
            Self::OutOfCredit => "The spend limit was reached.",
            Self::Overloaded => "The model is overloaded.",
            Self::BodyTooLong => "The request body is too long.",
            Self::Internal => "The server failed.",
        }
    }
}
