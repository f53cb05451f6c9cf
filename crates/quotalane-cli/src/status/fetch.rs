//! Asks a gateway for `/status`.

use std::env;
use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use rustls::crypto::aws_lc_rs;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;

const KEY_VARIABLE: &str = "QUOTALANE_ADMIN_KEY";
const TIMEOUT: Duration = Duration::from_secs(20);
/// Several times the largest status.
const MAX_REPLY: usize = 32 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum FetchError {
    // The URL is not quoted, since it may hold a password.
    #[error(
        "--url must look like http://127.0.0.1:8080, with no password or query; \
         the admin key goes in {KEY_VARIABLE}"
    )]
    Url,
    #[error("{KEY_VARIABLE} has characters that cannot be sent in a header")]
    Key,
    #[error("cannot get {0}; check --url, and that `quotalane serve` is running")]
    Unreachable(Uri, #[source] Box<dyn Error + Send + Sync>),
    #[error("{0} did not answer within {TIMEOUT:?}")]
    TimedOut(Uri),
    #[error("the gateway wants its admin key; put it in {KEY_VARIABLE}")]
    KeyMissing,
    #[error("the gateway refused the key in {KEY_VARIABLE}")]
    KeyRefused,
    #[error(
        "{0} answered 403 Forbidden; a gateway needs `admin_key_env` to show its status \
         once it has client keys, and without keys it answers only to a loopback name"
    )]
    Forbidden(Uri),
    #[error("{0} answered {1}; check --url")]
    Status(Uri, StatusCode),
}

pub(super) async fn status(url: &str) -> Result<Bytes, FetchError> {
    let uri = locate(url).ok_or(FetchError::Url)?;
    let key = authorization()?;
    let has_key = key.is_some();
    match timeout(TIMEOUT, get(&uri, key)).await {
        Err(_) => Err(FetchError::TimedOut(uri)),
        Ok(Err(cause)) => Err(FetchError::Unreachable(uri, cause)),
        Ok(Ok((StatusCode::OK, body))) => Ok(body),
        Ok(Ok((StatusCode::UNAUTHORIZED, _))) if has_key => Err(FetchError::KeyRefused),
        Ok(Ok((StatusCode::UNAUTHORIZED, _))) => Err(FetchError::KeyMissing),
        Ok(Ok((StatusCode::FORBIDDEN, _))) => Err(FetchError::Forbidden(uri)),
        Ok(Ok((status, _))) => Err(FetchError::Status(uri, status)),
    }
}

/// Takes what `--listen` does too, and the address of `/status` itself.
fn locate(url: &str) -> Option<Uri> {
    let (scheme, rest) = url.split_once("://").unwrap_or(("http", url));
    if !matches!(scheme, "http" | "https") || rest.contains(['@', '?', '#']) {
        return None;
    }
    let base = rest.trim_end_matches('/');
    let base = base.strip_suffix("/status").unwrap_or(base);
    format!("{scheme}://{base}/status").parse().ok()
}

fn authorization() -> Result<Option<HeaderValue>, FetchError> {
    let key = env::var_os(KEY_VARIABLE).unwrap_or_default();
    let key = key.to_str().ok_or(FetchError::Key)?.trim();
    if key.is_empty() {
        return Ok(None);
    }
    let mut value = HeaderValue::try_from(format!("Bearer {key}")).map_err(|_| FetchError::Key)?;
    value.set_sensitive(true);
    Ok(Some(value))
}

async fn get(
    uri: &Uri,
    key: Option<HeaderValue>,
) -> Result<(StatusCode, Bytes), Box<dyn Error + Send + Sync>> {
    let mut request = Request::get(uri).body(Empty::<Bytes>::new())?;
    (request.headers_mut()).extend(key.map(|key| (AUTHORIZATION, key)));

    let connector = HttpsConnectorBuilder::new().with_tls_config(tls()?);
    let connector = connector.https_or_http().enable_http1().build();
    let client = Client::builder(TokioExecutor::new()).build(connector);
    let reply = client.request(request).await?;
    let status = reply.status();
    let body = Limited::new(reply.into_body(), MAX_REPLY).collect().await?;
    Ok((status, body.to_bytes()))
}

/// For a gateway behind a proxy that ends TLS.
fn tls() -> Result<ClientConfig, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions()?;
    Ok(config.with_root_certificates(roots).with_no_client_auth())
}
