//! Takes a request from its client to the library's relay, and the reply back.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{Request, Version};
use quotalane::relay::strip_hop_by_hop;
use quotalane_providers::{Api, Endpoint, strip_credentials};

use crate::access::Caller;
use crate::refusal::Refusal;
use crate::route::{self, Route};
use crate::state::{Shared, Terms};
use crate::{intake, listing, nesting, reply};

/// A larger body takes long enough to scan that it would hold up other requests.
const INLINE_BODY_BYTES: usize = 256 << 10;
const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// These describe the way to the gateway, or could make the provider do something else.
const NOT_PASSED_ON: [&str; 11] = [
    "expect",
    "forwarded",
    "origin",
    "referer",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "x-real-ip",
];

pub(crate) async fn serve(State(shared): State<Arc<Shared>>, request: Request<Body>) -> Response {
    let (head, mut body) = request.into_parts();
    let api = route::api_of(&head);
    let answered = answer(&shared, api, head, &mut body).await;
    answered.unwrap_or_else(|refusal| {
        intake::discard(body);
        refusal.into_response_of(api)
    })
}

async fn answer(
    shared: &Shared,
    api: Api,
    head: Parts,
    body: &mut Body,
) -> Result<Response, Refusal> {
    let terms = shared.terms();
    let caller = terms.keys.caller(&head)?;
    let route::Call {
        endpoint,
        url,
        count,
    } = match Route::of(&head.method, &head.uri) {
        Route::Call(call) => call,
        Route::Models(name) => return listing::answer(&terms, caller, api, name.as_deref()),
        Route::Unknown => return Err(Refusal::UnknownPath),
    };
    if shared.is_draining() {
        return Err(quotalane::Error::ShuttingDown.into());
    }
    let (lane, call) = caller.call(&head.headers, &terms.top_lane)?;
    let body = (shared
        .held
        .read(body, &terms.settings, lane == terms.top_lane))
    .await?;
    screen(&terms, caller, &endpoint, &body).await?;
    let mut request = anonymous(head, url, body)?;
    request.extensions_mut().insert(call);

    if let Some(count) = count {
        let mut request = shared.relay.address(endpoint, request).await?;
        *request.uri_mut() = count.beside(request.uri()).ok_or(Refusal::UnknownPath)?;
        return reply::pass_on(terms.upstream.send(request).await?).await;
    }
    let reply = shared
        .relay
        .call(endpoint, request, &terms.upstream)
        .await?;
    shared.monitor.record(&lane, &reply);
    reply::pass_on(reply).await
}

/// Refuses a body that nests too deeply, or is for a model that the caller may not use.
async fn screen(
    terms: &Terms,
    caller: Caller<'_>,
    endpoint: &Endpoint,
    body: &Bytes,
) -> Result<(), Refusal> {
    let depth = terms.settings.max_json_depth;
    let (body, endpoint) = (
        body.clone(),
        (!caller.may_use_any_model()).then(|| endpoint.clone()),
    );
    let is_small = body.len() <= INLINE_BODY_BYTES;
    let scan = move || {
        if nesting::is_deeper_than(&body, depth) {
            return Err(Refusal::TooDeep(depth));
        }
        Ok(endpoint.map(|it| it.inspect(&body)).transpose()?)
    };
    let inspection = if is_small {
        scan()?
    } else {
        (tokio::task::spawn_blocking(scan).await).map_err(|_| quotalane::Error::ShuttingDown)??
    };
    let is_allowed = inspection.is_none_or(|it| caller.may_use(&it.model));
    is_allowed.then_some(()).ok_or(Refusal::NotAllowed("model"))
}

/// The request without anything that tells who sent it to the gateway, or how.
fn anonymous(mut head: Parts, url: http::Uri, body: Bytes) -> Result<Request<Bytes>, Refusal> {
    (head.uri, head.version) = (url, Version::HTTP_11);
    head.extensions.clear();
    let idempotency_key = head.headers.remove(IDEMPOTENCY_KEY);
    strip_hop_by_hop(&mut head.headers);
    strip_credentials(&mut head).map_err(|_| Refusal::UnknownPath)?;
    for name in NOT_PASSED_ON {
        head.headers.remove(name);
    }
    if let Some(key) = idempotency_key {
        head.headers.insert(IDEMPOTENCY_KEY, key);
    }
    head.headers.insert(CONTENT_LENGTH, body.len().into());
    Ok(Request::from_parts(head, body))
}
