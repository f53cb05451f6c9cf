//! The providers' batch APIs, which never touch the books.

mod anthropic;
mod fault;
mod gemini;
mod item;
mod job;
mod openai;
mod page;
mod route;
mod store;

use axum::{
    Json,
    body::Bytes,
    http::{header::CONTENT_TYPE, request::Parts},
    response::{IntoResponse, Response},
};
use serde_json::Value;

pub use fault::BatchFault;
use item::Items;
use job::{Batch, Draft};
pub(super) use route::BatchRoute;
use route::{Action, Api};
pub(super) use store::Store;

use super::{Shared, call::Malformed, wire::Problem};

pub(super) async fn answer(
    shared: &Shared,
    route: BatchRoute<'_>,
    head: &Parts,
    body: Option<Bytes>,
) -> Response {
    let result = match body {
        Some(body) => act(shared, route, head, &body).await,
        None => Err(Problem::BodyTooLong),
    };
    result.unwrap_or_else(|problem| problem.response(route.api.dialect(), ""))
}

async fn act(
    shared: &Shared,
    BatchRoute { api, action }: BatchRoute<'_>,
    head: &Parts,
    body: &Bytes,
) -> Result<Response, Problem> {
    let store = || shared.batches.lock();
    let reply = match action {
        Action::Create { model } => {
            let body: Value = serde_json::from_slice(body).map_err(Malformed::from)?;
            let items = Items::new(&head.headers, shared.provider.config());
            let draft = match api {
                Api::OpenAi => openai::draft(&body, &store().files, items),
                Api::Anthropic => anthropic::draft(&body, items),
                Api::Gemini => gemini::draft(model.unwrap_or_default(), &body, items),
            }?;
            create(shared, api, draft).await?
        }
        Action::Poll(id) => {
            let mut store = store();
            let batch = store.find(api, id)?;
            batch.poll();
            describe(shared, batch)
        }
        Action::List => {
            let store = store();
            let page = page::read(api, head.uri.query(), store.newest_first(api))?;
            match api {
                Api::OpenAi | Api::Anthropic => page.list(api, |batch| describe(shared, batch)),
                Api::Gemini => gemini::list(&page),
            }
        }
        Action::Cancel(id) => {
            let mut store = store();
            let batch = store.find(api, id)?;
            match (api, batch.cancel()) {
                // Google's cancellation is best effort, and says nothing of how it went.
                (Api::Gemini, _) => serde_json::json!({}),
                (_, Ok(())) => describe(shared, batch),
                (Api::OpenAi, Err(problem)) => return Ok(openai::conflict(&problem)),
                (Api::Anthropic, Err(problem)) => return Err(problem),
            }
        }
        Action::Results(id) => return anthropic::results(store().find(api, id)?).map(file),
        Action::Upload => store().files.upload(&head.headers, body)?,
        Action::Download(id) => return openai::download(&store(), id).map(file),
        Action::Delete(id) => openai::delete(&mut store(), id)?,
    };
    Ok(Json(reply).into_response())
}

async fn create(shared: &Shared, api: Api, draft: Draft) -> Result<Value, Problem> {
    let (reply, fault) = {
        let mut store = shared.batches.lock();
        let batch = store.create(api, draft)?;
        (describe(shared, batch), batch.fault.clone())
    };
    match fault {
        Some(BatchFault::ReplyLost) => return Err(Problem::Internal),
        Some(BatchFault::ReplyHeld(latch)) => latch.released().await,
        _ => {}
    }
    Ok(reply)
}

fn describe(shared: &Shared, batch: &Batch) -> Value {
    match batch.api {
        Api::OpenAi => openai::describe(batch),
        Api::Anthropic => anthropic::describe(batch, shared.address),
        Api::Gemini => gemini::describe(batch),
    }
}

fn file(content: Bytes) -> Response {
    ([(CONTENT_TYPE, "application/octet-stream")], content).into_response()
}

fn json_lines(lines: impl Iterator<Item = Value>) -> Bytes {
    lines
        .map(|line| line.to_string() + "\n")
        .collect::<String>()
        .into()
}

fn invalid(reason: impl Into<String>) -> Problem {
    Problem::BadRequest(reason.into())
}

impl From<Malformed> for Problem {
    fn from(malformed: Malformed) -> Self {
        invalid(malformed.to_string())
    }
}
