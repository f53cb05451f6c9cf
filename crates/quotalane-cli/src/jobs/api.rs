//! The gateway's routes for jobs.

use std::fmt::Display;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quotalane::jobs::JobCounts;
use serde::de::DeserializeOwned;

use crate::remote::{Remote, RemoteError};
use crate::report::text::is_active;

const KEY_VARIABLE: &str = "QUOTALANE_KEY";
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

pub(super) struct Api {
    remote: Remote,
    pub(super) headers: HeaderMap,
}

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
        let mut headers = HeaderMap::new();
        set(&mut headers, "x-quotalane-tenant", tenant)?;
        Ok(Self {
            remote: Remote::new(url, KEY_VARIABLE)?,
            headers,
        })
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
    ) -> Result<T, ApiError> {
        read(
            &self
                .remote
                .send(method, path, &self.headers, Bytes::new())
                .await?,
        )
    }

    /// A POST that goes through a whole group, which may have millions of jobs.
    pub(super) async fn ask_at_length<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Result<T, ApiError> {
        let remote = self.remote.with_timeout(Duration::from_hours(1));
        read(
            &remote
                .send(Method::POST, path, &self.headers, Bytes::new())
                .await?,
        )
    }

    pub(super) async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<T, ApiError> {
        read(&self.remote.send(Method::POST, path, headers, body).await?)
    }

    pub(super) async fn counts(&self, group: Option<&str>) -> Result<JobCounts, ApiError> {
        self.ask(Method::GET, &of_group("/jobs/counts", group))
            .await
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

pub(super) fn set(
    headers: &mut HeaderMap,
    name: &'static str,
    value: Option<&str>,
) -> anyhow::Result<()> {
    if let Some(value) = value {
        let flag = name.trim_start_matches("x-quotalane-");
        // A header loses the spaces around it, and an empty one counts as none.
        let sent = HeaderValue::from_bytes(value.as_bytes())
            .ok()
            .filter(|_| !value.is_empty() && value.trim() == value);
        let wrong =
            || format!("--{flag} must be a name, without control characters or spaces around it");
        headers.insert(name, sent.with_context(wrong)?);
    }
    Ok(())
}

pub(super) fn encoded(text: &str) -> impl Display {
    utf8_percent_encode(text, ENCODED)
}

pub(super) fn of_group(path: &str, group: Option<&str>) -> String {
    let query = group.map(|group| format!("group={}", encoded(group)));
    format!("{path}?{}", query.unwrap_or_default())
}
