//! Takes one request from the socket to its reply.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, Method, header::RETRY_AFTER},
    response::{IntoResponse, Response},
};
use tokio::time::Instant;

use super::{
    Fault, Received, Shared, batch,
    call::{self, Call, Malformed},
    delivery::{Mishap, respond},
    journal::Serial,
    route::Route,
    wire::{Answer, Problem, headers},
};

const MAX_BODY_BYTES: usize = 32 << 20;

pub(super) async fn handle(State(shared): State<Arc<Shared>>, request: Request) -> Response {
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
            let answered = answer(&shared, serial, route, &head.headers, &body).await;
            answered.unwrap_or_else(|malformed| Problem::from(malformed).response(route, ""))
        }
        (Some(route), None) => Problem::BodyTooLong.response(route, ""),
        (_, body) => batch::answer(&shared, &head, body).await,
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
) -> Result<Response, Malformed> {
    let (provider, config) = (&shared.provider, shared.provider.config());
    let body = serde_json::from_slice(body)?;
    if route.only_counts {
        return Ok(Json(call::count(route, &body, config)?).into_response());
    }
    let call = Call::of(route, request_headers, &body, config)?;
    drop(body);
    // Taken before the trip, whose random length would shuffle the order.
    let fault = shared.script.lock().on_call();
    provider.travel().await;

    let mishap = match fault.map(|fault| effect_of(fault, route, &call.model)) {
        Some(Effect::Replace(response)) => return Ok(response),
        Some(Effect::Disturb(mishap)) => Some(mishap),
        None => None,
    };
    let verdict = provider.judge(&call.model, call.bill, call.usage.output);
    let answer = Answer::new(serial, route, call, config);
    Ok(respond(provider, &answer, verdict, mishap).await)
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
            let response = Problem::minute_spent(None).response(route, model);
            let date = headers::http_date_in(retry_after).map(|date| [(RETRY_AFTER, date)]);
            Effect::Replace((date, response).into_response())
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
