//! Takes a request from its client to the library's relay, and the reply back.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use http::Request;
use http::request::Parts;
use quotalane_http::{IDEMPOTENCY_KEY, strip_hop_by_hop};
use quotalane_providers::Api;
use tower::service_fn;

use crate::jobs::{Order, Visit, prefers_async};
use crate::refusal::Refusal;
use crate::route::{self, Route};
use crate::state::Shared;
use crate::{anonymous, drain_on_drop, intake, listing, reply, screen};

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
    let live = shared.live();
    let caller = live.keys.caller(&head)?;
    let visit = Visit {
        shared,
        live: &live,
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
        Route::Models(name) => return listing::answer(&live, caller, api, name.as_deref()),
        Route::Unknown => return Err(Refusal::UnknownPath),
    };
    if shared.is_draining() {
        return Err(quotalane::Error::ShuttingDown.into());
    }
    if count.is_none() && prefers_async(&head.headers) {
        return visit.defer(body).await;
    }
    let (lane, call) = caller.call(&head.headers, &live.top_lane)?;
    let body = (shared
        .held
        .read(body, &live.settings, lane == live.top_lane))
    .await?;
    screen::check(caller, &endpoint, &body, live.settings.max_json_depth).await?;
    let mut request = anonymous::request(head, url, body)?;
    request.extensions_mut().insert(call);

    if let Some(count) = count {
        let mut request = shared.relay.address(endpoint, request).await?;
        *request.uri_mut() = count.beside(request.uri()).ok_or(Refusal::UnknownPath)?;
        let mut reply = live.upstream.send(request).await?;
        // The relay does this for the replies to calls.
        strip_hop_by_hop(reply.headers_mut());
        return reply::pass_on(reply).await;
    }
    if (request.headers().get(IDEMPOTENCY_KEY)).is_some_and(|key| !key.is_empty()) {
        let reply = drain_on_drop::call(shared.relay.clone(), live, endpoint, request).await?;
        shared.monitor.record(&lane, &reply);
        return reply::pass_on(reply).await;
    }
    let client = service_fn(|request| live.upstream.send(request));
    let reply = shared.relay.call(endpoint, request, client, None).await?;
    shared.monitor.record(&lane, &reply);
    reply::pass_on(reply).await
}
