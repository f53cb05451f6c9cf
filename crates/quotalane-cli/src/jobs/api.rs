//! The gateway's routes for jobs.

use std::fmt::Display;
use std::time::Duration;

use anyhow::bail;
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quotalane::jobs::JobCounts;
use serde::de::DeserializeOwned;

use crate::remote::{Remote, RemoteError};
use crate::text::is_active;

const KEY_VARIABLE: &str = "QUOTALANE_KEY";
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

#[derive(Clone)]
pub(super) struct Api(Remote);

#[derive(Debug, thiserror::Error)]
pub(super) enum ApiError {
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error("the gateway wants one of its client keys in {KEY_VARIABLE}; the admin key is not one")]
    Key,
    #[error("{problem}")]
    Refused {
        status: StatusCode,
        /// Of the request's body, from 1.
        line: Option<usize>,
        problem: String,
    },
    #[error("the reply ({0}) is not that of a Quotalane gateway; check --url")]
    Foreign(StatusCode),
}

impl Api {
    pub(super) fn new(url: &str, tenant: Option<&str>) -> anyhow::Result<Self> {
        Self(Remote::new(url, KEY_VARIABLE)?).with("tenant", tenant)
    }

    /// Sends a flag's value with every request, in the header of that name.
    pub(super) fn with(mut self, flag: &str, value: Option<&str>) -> anyhow::Result<Self> {
        let Some(value) = value else { return Ok(self) };
        // A header loses the spaces around it, and an empty one counts as none.
        let is_kept = !value.is_empty() && value.trim() == value;
        let (true, Ok(value)) = (is_kept, HeaderValue::from_bytes(value.as_bytes())) else {
            bail!("--{flag} must be a name, without control characters or spaces around it");
        };
        let name = HeaderName::try_from(format!("x-quotalane-{flag}"))?;
        self.0.headers.insert(name, value);
        Ok(self)
    }

    /// For a request that goes through a whole group, which may have millions of jobs.
    pub(super) fn patient(mut self) -> Self {
        self.0.timeout = Duration::from_hours(1);
        self
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ApiError> {
        self.ask(Method::GET, path, Bytes::new()).await
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, ApiError> {
        read(&self.0.send(method, path, body).await?)
    }

    pub(super) async fn counts(&self, group: Option<&str>) -> Result<JobCounts, ApiError> {
        self.get(&of_group("/jobs/counts", group)).await
    }

    /// A group without jobs is more likely a slip than a success.
    pub(super) async fn known_counts(&self, group: Option<&str>) -> anyhow::Result<JobCounts> {
        match (self.counts(group).await?, group) {
            (counts, Some(group)) if counts == JobCounts::default() => {
                bail!("the gateway has no jobs of yours in group {group:?}")
            }
            (counts, _) => Ok(counts),
        }
    }
}

impl ApiError {
    /// As while a gateway restarts.
    pub(super) fn may_pass(&self) -> bool {
        match self {
            Self::Remote(_) => true,
            Self::Refused { status, .. } | Self::Foreign(status) => status.is_server_error(),
            Self::Key => false,
        }
    }
}

fn read<T: DeserializeOwned>(reply: &Response<Bytes>) -> Result<T, ApiError> {
    let status = reply.status();
    if status.is_success() {
        return serde_json::from_slice(reply.body()).map_err(|_| ApiError::Foreign(status));
    } else if status == StatusCode::UNAUTHORIZED {
        return Err(ApiError::Key);
    }
    let body: serde_json::Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    let header = |name| reply.headers().get(name)?.to_str().ok();
    let message = (body["error"]["message"].as_str())
        .filter(|_| header("x-quotalane-error").is_some_and(|it| it != "UNKNOWN_PATH"));
    let message = message.ok_or(ApiError::Foreign(status))?;
    let line = header("x-quotalane-line").and_then(|it| it.parse().ok());
    let problem = line
        .and(message.split_once(": "))
        .map_or(message, |(_, problem)| problem);
    Err(ApiError::Refused {
        status,
        line,
        problem: problem.replace(is_active, " "),
    })
}

pub(super) fn encoded(text: &str) -> impl Display {
    utf8_percent_encode(text, ENCODED)
}

pub(super) fn of_group(path: &str, group: Option<&str>) -> String {
    let query = group.map(|group| format!("group={}", encoded(group)));
    format!("{path}?{}", query.unwrap_or_default())
}
