//! Takes a request from its client to the library's relay, and the reply back.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HeaderName};
use http::request::Parts;
use http::{Request, Version};
use quotalane::relay::{IDEMPOTENCY_KEY, strip_hop_by_hop};
use quotalane_providers::{Api, strip_credentials};

use crate::jobs::{Order, Visit, prefers_async};
use crate::refusal::Refusal;
use crate::route::{self, Route};
use crate::state::Shared;
use crate::{intake, lasting, listing, reply, screen};

/// The beginnings of headers that describe the way to the gateway, or could make the provider, or
/// a proxy before it, choose another method, model or host.
const NOT_PASSED_ON: [&str; 12] = [
    "azureml-model-",
    "expect",
    "forwarded",
    "helicone-target-",
    "origin",
    "referer",
    "x-forwarded-",
    "x-http-method",
    "x-method-override",
    "x-ms-model-",
    "x-portkey-",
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
    let visit = Visit {
        shared,
        terms: &terms,
        caller,
        head: &head,
    };
    if let Some(order) = Order::of(&head.method, head.uri.path()) {
        return visit.obey(order, body).await;
    }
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
    if count.is_none() && prefers_async(&head.headers) {
        return visit.defer(body).await;
    }
    let (lane, call) = caller.call(&head.headers, &terms.top_lane)?;
    let body = (shared
        .held
        .read(body, &terms.settings, lane == terms.top_lane))
    .await?;
    screen::check(caller, &endpoint, &body, terms.settings.max_json_depth).await?;
    let mut request = anonymous(head, url, body)?;
    request.extensions_mut().insert(call);

    if let Some(count) = count {
        let mut request = shared.relay.address(endpoint, request).await?;
        *request.uri_mut() = count.beside(request.uri()).ok_or(Refusal::UnknownPath)?;
        let mut reply = terms.upstream.send(request).await?;
        // The relay does this for the replies to calls.
        strip_hop_by_hop(reply.headers_mut());
        return reply::pass_on(reply).await;
    }
    if (request.headers().get(IDEMPOTENCY_KEY)).is_some_and(|key| !key.is_empty()) {
        let reply = lasting::call(shared.relay.clone(), terms, endpoint, request).await?;
        shared.monitor.record(&lane, &reply);
        return reply::pass_on(reply).await;
    }
    let reply = shared
        .relay
        .call(endpoint, request, &terms.upstream)
        .await?;
    shared.monitor.record(&lane, &reply);
    reply::pass_on(reply).await
}

/// The request without anything that tells who sent it to the gateway, or how.
fn anonymous(mut head: Parts, url: http::Uri, body: Bytes) -> Result<Request<Bytes>, Refusal> {
    (head.uri, head.version) = (url, Version::HTTP_11);
    head.extensions.clear();
    let idempotency_key = head.headers.remove(IDEMPOTENCY_KEY);
    strip_hop_by_hop(&mut head.headers);
    strip_credentials(&mut head).map_err(|_| Refusal::UnknownPath)?;
    let is_stopped =
        |name: &&HeaderName| NOT_PASSED_ON.iter().any(|it| name.as_str().starts_with(it));
    for name in head
        .headers
        .keys()
        .filter(is_stopped)
        .cloned()
        .collect::<Vec<_>>()
    {
        head.headers.remove(name);
    }
    if let Some(key) = idempotency_key {
        head.headers.insert(IDEMPOTENCY_KEY, key);
    }
    head.headers.insert(CONTENT_LENGTH, body.len().into());
    Ok(Request::from_parts(head, body))
}
