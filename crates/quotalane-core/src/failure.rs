//! Why a call to a provider failed, in the terms that decide what happens next.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

crate::named_variants! {
    /// The cause of a [`Failure`]. It decides whether and when the call is tried again.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
    #[non_exhaustive]
    pub enum FailureKind: Display {
        /// The provider's quota is spent for now. The whole model cools down.
        RateLimited = "rate_limited",
        /// The provider has no capacity (503, 529). Only this call backs off.
        Overloaded = "overloaded",
        /// A server or connection error that may pass. Retried like an overload.
        Transient = "transient",
        /// Trying again cannot help: a bad request, a bad key, no credit.
        Permanent = "permanent",
    }
}

/// A failed call to a provider.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The cause.
    pub kind: FailureKind,
    /// The HTTP status, if the provider answered.
    pub status: Option<u16>,
    /// How long the provider asked us to wait.
    pub retry_after: Option<Duration>,
    /// The provider's name for the quota that ran out.
    pub quota_metric: Option<String>,
    is_account_refused: bool,
    source: Option<Arc<dyn Error + Send + Sync>>,
}

impl Failure {
    /// A failure with this cause and no details.
    pub fn new(kind: FailureKind) -> Self {
        Self {
            kind,
            status: None,
            retry_after: None,
            quota_metric: None,
            is_account_refused: false,
            source: None,
        }
    }

    /// See [`FailureKind::RateLimited`].
    pub fn rate_limited() -> Self {
        Self::new(FailureKind::RateLimited)
    }

    /// See [`FailureKind::Overloaded`].
    pub fn overloaded() -> Self {
        Self::new(FailureKind::Overloaded)
    }

    /// See [`FailureKind::Transient`].
    pub fn transient() -> Self {
        Self::new(FailureKind::Transient)
    }

    /// See [`FailureKind::Permanent`].
    pub fn permanent() -> Self {
        Self::new(FailureKind::Permanent)
    }

    /// The provider does not accept the key, or the account has no credit. It is permanent, but the
    /// call moves to a fallback, and it counts toward the model's breaker.
    pub fn account_refused() -> Self {
        Self {
            is_account_refused: true,
            ..Self::permanent()
        }
    }

    /// Whether it is [such a refusal](Self::account_refused).
    pub fn is_account_refused(&self) -> bool {
        self.is_account_refused
    }

    /// The usual meaning of an HTTP error status.
    ///
    /// A 429 that reports a lack of credit is [`account_refused`](Self::account_refused); only its body tells.
    pub fn from_status(status: u16) -> Self {
        let kind = match status {
            429 => FailureKind::RateLimited,
            503 | 529 => FailureKind::Overloaded,
            501 | 505 => FailureKind::Permanent,
            408 | 409 | 500..=599 => FailureKind::Transient,
            _ => FailureKind::Permanent,
        };
        Self {
            status: Some(status),
            is_account_refused: matches!(status, 401 | 402),
            ..Self::new(kind)
        }
    }

    /// Adds the provider's hint. No retry goes earlier.
    #[must_use]
    pub fn retry_after(mut self, hint: Duration) -> Self {
        self.retry_after = Some(hint);
        self
    }

    /// Adds the provider's name for the quota that ran out.
    #[must_use]
    pub fn quota_metric(mut self, metric: impl Into<String>) -> Self {
        self.quota_metric = Some(metric.into());
        self
    }

    /// Adds the client's own error. It is handed back to the caller and never logged.
    #[must_use]
    pub fn caused_by(mut self, error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        self.source = Some(error.into().into());
        self
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            FailureKind::RateLimited => "the provider's rate limit was hit",
            FailureKind::Overloaded => "the provider is overloaded",
            FailureKind::Transient => "the provider or the connection failed",
            FailureKind::Permanent => "the request was rejected",
        })?;
        self.status
            .map_or(Ok(()), |status| write!(f, " (HTTP {status})"))
    }
}

impl Error for Failure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}
