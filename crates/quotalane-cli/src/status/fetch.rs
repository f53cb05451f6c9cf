//! Asks a gateway for `/status`.

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};

use crate::remote::{Remote, RemoteError};

const KEY_VARIABLE: &str = "QUOTALANE_ADMIN_KEY";

#[derive(Debug, thiserror::Error)]
pub(super) enum FetchError {
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error("the gateway wants its admin key; put it in {KEY_VARIABLE}")]
    KeyMissing,
    #[error("the gateway refused the key in {KEY_VARIABLE}")]
    KeyRefused,
    #[error(
        "{0}/status answered 403 Forbidden; a gateway needs `admin_key_env` to show its status \
         once it has client keys, and without keys it answers only to a loopback name"
    )]
    Forbidden(String),
    #[error("{0}/status answered {1}; check --url")]
    Status(String, StatusCode),
}

/// It takes the address of `/status` itself too.
pub(super) async fn status(url: &str) -> Result<Bytes, FetchError> {
    let url = url.trim_end_matches('/');
    let remote = Remote::new(url.strip_suffix("/status").unwrap_or(url), KEY_VARIABLE)?;
    let reply = remote
        .send(Method::GET, "/status", &HeaderMap::new(), Bytes::new())
        .await?;
    match reply.status() {
        StatusCode::OK => Ok(reply.into_body()),
        StatusCode::UNAUTHORIZED if remote.has_key() => Err(FetchError::KeyRefused),
        StatusCode::UNAUTHORIZED => Err(FetchError::KeyMissing),
        StatusCode::FORBIDDEN => Err(FetchError::Forbidden(remote.base)),
        status => Err(FetchError::Status(remote.base, status)),
    }
}
