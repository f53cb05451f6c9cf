//! Sends an accepted call's reply over the time that it takes to generate.

use std::{collections::VecDeque, io, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use futures_util::stream;

use super::{
    Latch,
    wire::{Answer, JSON, Problem, Reply},
};
use crate::emulator::provider::{Generation, pass};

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

pub(super) async fn deliver(
    answer: &Answer<'_>,
    generation: Generation,
    mishap: Option<Mishap>,
) -> Response {
    let (content_type, chunks, gap) = match answer.reply() {
        Reply::Stream {
            content_type,
            chunks,
        } => {
            let gaps = u32::try_from(chunks.len().saturating_sub(1)).unwrap_or(u32::MAX);
            (
                content_type,
                chunks.into_iter().map(Bytes::from).collect(),
                generation.takes / gaps.max(1),
            )
        }
        Reply::Whole(body) => {
            pass(generation.takes).await;
            let whole = |body: String| ([(CONTENT_TYPE, JSON)], body).into_response();
            match &mishap {
                None => return whole(body.to_string()),
                Some(Mishap::Error(problem)) => {
                    return whole(answer.error_body(problem).to_string());
                }
                Some(Mishap::Cut | Mishap::Pause(_)) => {
                    (JSON, halves(body.to_string().into()), Duration::ZERO)
                }
            }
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

fn halves(mut body: Bytes) -> Vec<Bytes> {
    vec![body.split_to(body.len() / 2), body]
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
