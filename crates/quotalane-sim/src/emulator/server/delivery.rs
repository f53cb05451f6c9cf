//! Sends a call's reply over the time that it takes to generate.

use std::{collections::VecDeque, io, time::Duration};

use axum::{
    Json,
    body::{Body, Bytes},
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use futures_util::stream;

use super::{
    Latch,
    wire::{Answer, JSON, Problem, Reply, headers},
};
use crate::emulator::provider::{Generation, Provider, Rejection, pass};

/// hyper discards what it has not flushed when a body fails.
const FLUSH_BEFORE_CUT: Duration = Duration::from_millis(5);

/// What goes wrong after the first chunk.
#[derive(Debug)]
pub(super) enum Mishap {
    Error(Problem),
    Cut,
    Pause(Latch),
}

enum Step {
    Send(Bytes),
    Wait(Duration),
    Hold(Latch),
    Cut,
}

/// The reply or the error, with headers that show the limits as the verdict left them.
pub(super) async fn respond(
    provider: &Provider,
    answer: &Answer<'_>,
    verdict: Result<Generation, Rejection>,
    mishap: Option<Mishap>,
) -> Response {
    let (route, model) = (answer.route, &answer.call.model);
    let quota_headers = headers::rate_limits(route.host, provider, model, answer.now);
    let response = match verdict {
        Ok(generation) => deliver(answer, generation, mishap).await,
        Err(rejection) => Problem::from(rejection).response(route, model),
    };
    (quota_headers, response).into_response()
}

async fn deliver(answer: &Answer<'_>, generation: Generation, mishap: Option<Mishap>) -> Response {
    let (content_type, chunks, gap) = match answer.reply() {
        Reply::Stream(content_type, chunks) => {
            let gaps = u32::try_from(chunks.len().saturating_sub(1)).unwrap_or(u32::MAX);
            let chunks = chunks.into_iter().map(Bytes::from).collect();
            (content_type, chunks, generation.takes / gaps.max(1))
        }
        Reply::Whole(body) => {
            pass(generation.takes).await;
            let mut body = match &mishap {
                None => return Json(body).into_response(),
                Some(Mishap::Error(it)) => return Json(answer.error_body(it)).into_response(),
                Some(Mishap::Cut | Mishap::Pause(_)) => Bytes::from(body.to_string()),
            };
            let halves = vec![body.split_to(body.len() / 2), body];
            (JSON, halves, Duration::ZERO)
        }
    };

    let mut chunks = chunks.into_iter();
    let mut steps: VecDeque<_> = chunks.next().map(Step::Send).into_iter().collect();
    let rest = chunks.flat_map(|chunk| [Step::Wait(gap), Step::Send(chunk)]);
    match mishap {
        None => steps.extend(rest),
        Some(Mishap::Pause(latch)) => steps.extend([Step::Hold(latch)].into_iter().chain(rest)),
        Some(Mishap::Cut) => steps.extend([Step::Wait(gap.max(FLUSH_BEFORE_CUT)), Step::Cut]),
        Some(Mishap::Error(problem)) => steps.extend([
            Step::Wait(gap),
            Step::Send(answer.error_chunk(&problem).into()),
        ]),
    }
    ([(CONTENT_TYPE, content_type)], play(steps, generation)).into_response()
}

/// The body owns the generation, so a client that leaves ends the call.
fn play(steps: VecDeque<Step>, generation: Generation) -> Body {
    Body::from_stream(stream::unfold(
        (steps, Some(generation)),
        |(mut steps, generation)| async move {
            let item = loop {
                match steps.pop_front()? {
                    Step::Send(chunk) => break Ok(chunk),
                    Step::Cut => break Err(io::Error::from(io::ErrorKind::ConnectionAborted)),
                    Step::Wait(time) => pass(time).await,
                    Step::Hold(latch) => latch.released().await,
                }
            };
            // A client that has read the last chunk must find the call already ended.
            let generation = generation.filter(|_| !steps.is_empty());
            Some((item, (steps, generation)))
        },
    ))
}
