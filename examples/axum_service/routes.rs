//! The service's routes, and how the gate's errors become HTTP statuses.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use quotalane::{Call, Error, Gate, Prometheus};

use crate::llm::Llm;

pub(crate) fn router(llm: Llm, gate: Gate, prometheus: Prometheus) -> Router {
    Router::new()
        .route("/chat", post(chat))
        .route("/metrics", get(async move || prometheus.render(&gate)))
        .with_state(llm)
}

async fn chat(State(llm): State<Llm>, question: String) -> Response {
    // A call that names no lane goes in the top one.
    let call = Call::from_request().feature("chat");
    match llm.ask(call, &question).await {
        Ok(answer) => format!("{answer}\n").into_response(),
        Err(error) => {
            eprintln!("a chat call failed: {error:#}");
            refusal(error.downcast_ref())
        }
    }
}

fn refusal(error: Option<&Error>) -> Response {
    if let Some(wait) = error.and_then(Error::retry_after) {
        // Rounded up, so that nobody comes back too early.
        let seconds = wait.as_secs() + 1;
        let headers = [(RETRY_AFTER, seconds.to_string())];
        return (
            StatusCode::SERVICE_UNAVAILABLE,
            headers,
            "busy; try again later\n",
        )
            .into_response();
    }
    match error {
        Some(Error::TooLarge { .. }) => {
            (StatusCode::PAYLOAD_TOO_LARGE, "the question is too long\n")
        }
        _ => (StatusCode::BAD_GATEWAY, "the model did not answer\n"),
    }
    .into_response()
}
