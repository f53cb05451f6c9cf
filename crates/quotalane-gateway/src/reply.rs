//! Makes a provider's reply fit for the client.

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HeaderName};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use memchr::memmem;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use quotalane::http::Served;
use quotalane::relay::strip_hop_by_hop;

use crate::BoxError;
use crate::refusal::{Refusal, advise_on_retry};
use crate::upstream::SentKey;

const MAX_ERROR_BYTES: usize = 1 << 20;
const HIDDEN: &[u8] = b"<hidden>";
/// A shorter key is a stand-in for a server that needs none, and would match ordinary words.
const SHORTEST_SECRET: usize = 8;
/// These are about the provider's host or the gateway's account there.
const NOT_PASSED_ON: [&str; 8] = [
    "access-control-allow-origin",
    "alt-svc",
    "anthropic-organization-id",
    "location",
    "openai-organization",
    "openai-project",
    "set-cookie",
    "strict-transport-security",
];

pub(crate) async fn pass_on<B>(reply: http::Response<B>) -> Result<Response, Refusal>
where
    B: http_body::Body<Data = Bytes, Error = BoxError> + Send + 'static,
{
    let (mut head, body) = reply.into_parts();
    match head.status {
        // The client would take it to be about its own key, and the message quotes a part of ours.
        StatusCode::UNAUTHORIZED => return Err(Refusal::ProviderRejectedKey),
        status if status.is_redirection() => return Err(Refusal::Redirected(status.as_u16())),
        _ => {}
    }
    let extensions = std::mem::take(&mut head.extensions);
    // The version is that of the client's connection, whatever the provider spoke.
    head.version = http::Version::default();
    strip_hop_by_hop(&mut head.headers);
    for name in NOT_PASSED_ON {
        head.headers.remove(name);
    }
    if let Some(served) = extensions.get() {
        describe(&mut head.headers, served);
    }
    let given_up = extensions.get::<quotalane::Error>();
    if head.status.is_success() && given_up.is_none() {
        return Ok(Response::from_parts(head, Body::new(body)));
    }
    if let Some(error) = given_up {
        advise_on_retry(&mut head.headers, false, error.retry_after());
    }
    let text = Limited::new(body, MAX_ERROR_BYTES)
        .collect()
        .await?
        .to_bytes();
    head.headers.remove(CONTENT_LENGTH);
    Ok(Response::from_parts(
        head,
        without_key(text, extensions.get()).into(),
    ))
}

fn describe(headers: &mut HeaderMap, served: &Served) {
    let mut set = |name, value| headers.insert(HeaderName::from_static(name), value);
    let model = utf8_percent_encode(&served.model, CONTROLS).to_string();
    if let Ok(model) = HeaderValue::try_from(model) {
        set("x-quotalane-model", model);
    }
    let millis = u64::try_from(served.waited.as_millis()).unwrap_or(u64::MAX);
    set("x-quotalane-wait-ms", millis.into());
    set("x-quotalane-attempts", served.attempts.into());
    if let Some(source) = served.replayed {
        set(
            "x-quotalane-replayed",
            HeaderValue::from_static(source.as_str()),
        );
    }
}

/// Some errors quote the key that they are about, as Google's do for one that is suspended.
fn without_key(text: Bytes, sent: Option<&SentKey>) -> Bytes {
    let key = sent.and_then(|sent| sent.0.as_bytes().rsplit(|byte| *byte == b' ').next());
    let Some(key) = key.filter(|key| key.len() >= SHORTEST_SECRET) else {
        return text;
    };
    let (mut clean, mut rest) = (Vec::new(), &text[..]);
    while let Some(at) = memmem::find(rest, key) {
        clean.extend(rest[..at].iter().chain(HIDDEN));
        rest = &rest[at + key.len()..];
    }
    clean.extend(rest);
    clean.into()
}
