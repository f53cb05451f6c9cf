//! Takes one request from the socket to its reply.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, Method, Uri, header::RETRY_AFTER},
    response::{IntoResponse, Response},
};
use jiff::Timestamp;
use tokio::time::Instant;

use super::{
    Fault, Received, Shared,
    batch::{self, BatchRoute},
    call::Call,
    count,
    delivery::{Mishap, deliver},
    journal::Serial,
    route::{Endpoint, Host, Route},
    wire::{Answer, Problem, headers},
};

const MAX_BODY_BYTES: usize = 32 << 20;

pub(super) fn router(shared: Arc<Shared>) -> Router {
    // Google's `{model}:{verb}` does not fit axum's path patterns, so `Route` reads every path.
    Router::new().fallback(handle).with_state(shared)
}

async fn handle(State(shared): State<Arc<Shared>>, request: Request) -> Response {
    let arrived = Instant::now();
    let (head, body) = request.into_parts();
    let body = to_bytes(body, MAX_BODY_BYTES).await.ok();
    let serial = shared.journal.lock().record(Received {
        method: head.method.clone(),
        path: head.uri.path().to_owned(),
        query: head.uri.query().map(str::to_owned),
        headers: head.headers.clone(),
        body: body.clone().unwrap_or_default(),
        arrived,
        status: None,
    });

    let response = match (Route::of(&head.uri), body) {
        (Some(route), Some(body)) if head.method == Method::POST => {
            answer(&shared, serial, route, &head.headers, &body).await
        }
        (Some(route), None) => Problem::BodyTooLong.response(route, ""),
        (_, body) => match BatchRoute::of(&head.method, &head.uri) {
            Some(route) => batch::answer(&shared, route, &head, body).await,
            None => not_found(&head.method, &head.uri),
        },
    };
    shared.journal.lock().answered(serial, response.status());
    response
}

async fn answer(
    shared: &Shared,
    serial: Serial,
    route: Route<'_>,
    request_headers: &HeaderMap,
    body: &[u8],
) -> Response {
    let provider = &shared.provider;
    let config = provider.config();
    if route.only_counts {
        return count::answer(route, body, config.tokenizer);
    }
    let call = match Call::read(route, request_headers, body, config) {
        Ok(call) => call,
        Err(malformed) => return Problem::from(malformed).response(route, ""),
    };
    // Taken before the trip, whose random length would shuffle the order.
    let periodic = shared.flakiness.lock().on_call();
    let fault = shared.faults.lock().pop_front().or(periodic);
    provider.travel().await;

    let mishap = match fault.map(|fault| effect_of(fault, route, &call.model)) {
        Some(Effect::Replace(response)) => return response,
        Some(Effect::Disturb(mishap)) => Some(mishap),
        None => None,
    };
    let verdict = provider.judge(&call.model, call.bill, call.usage.output);
    let quota_headers = headers::rate_limits(route.host, provider, &call.model, Timestamp::now());
    let response = match verdict {
        Ok(generation) => {
            let text = config.tokenizer.text(call.usage.output);
            deliver(&Answer::new(serial, route, call, text), generation, mishap).await
        }
        Err(rejection) => Problem::from(rejection).response(route, &call.model),
    };
    (quota_headers, response).into_response()
}

enum Effect {
    Replace(Response),
    Disturb(Mishap),
}

fn effect_of(fault: Fault, route: Route<'_>, model: &str) -> Effect {
    let refuse = |problem: Problem| Effect::Replace(problem.response(route, model));
    match fault {
        Fault::RateLimit { retry_after } => refuse(Problem::minute_spent(retry_after)),
        Fault::RateLimitWithDate { retry_after } => {
            let mut response = Problem::minute_spent(None).response(route, model);
            response
                .headers_mut()
                .extend(headers::http_date_in(retry_after).map(|date| (RETRY_AFTER, date)));
            Effect::Replace(response)
        }
        Fault::InsufficientQuota => refuse(Problem::OutOfCredit),
        Fault::DailyQuota => refuse(Problem::day_spent(Duration::from_secs(5))),
        Fault::Overload => refuse(Problem::Overloaded),
        Fault::BadRequest => refuse(Problem::BadRequest("the request is not valid".to_owned())),
        Fault::ServerError => refuse(Problem::Internal),
        Fault::OverloadEvent => Effect::Disturb(Mishap::Error(Problem::Overloaded)),
        Fault::RateLimitEvent => Effect::Disturb(Mishap::Error(Problem::minute_spent(None))),
        Fault::CutStream => Effect::Disturb(Mishap::Cut),
        Fault::PausedStream(latch) => Effect::Disturb(Mishap::Pause(latch)),
        Fault::Raw {
            status,
            headers,
            body,
        } => Effect::Replace((status, headers, Body::from(body)).into_response()),
    }
}

/// In OpenAI's form, since an unknown path belongs to no provider.
fn not_found(method: &Method, uri: &Uri) -> Response {
    let route = Route::new(Host::OpenAi, Endpoint::Chat);
    Problem::NotFound(format!("nothing is served at {method} {}", uri.path())).response(route, "")
}
