//! The routes that need the admin key.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use quotalane::Prometheus;
use quotalane_providers::Api;

use crate::state::Shared;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A process has one recorder. `None` if it is somebody else's.
static RECORDER: OnceLock<Option<Prometheus>> = OnceLock::new();

pub(crate) fn install_recorder() {
    RECORDER.get_or_init(|| {
        let recorder = Prometheus::install().ok();
        crate::refusal::describe_counter();
        recorder
    });
}

pub(crate) fn routes(shared: &Arc<Shared>) -> Router<Arc<Shared>> {
    Router::new()
        .route("/metrics", get(metrics))
        .merge(crate::monitor::routes(Arc::clone(&shared.monitor)))
        .route_layer(from_fn_with_state(Arc::clone(shared), guard))
}

async fn guard(State(shared): State<Arc<Shared>>, request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    match shared.live().keys.check_admin(&head) {
        Ok(()) => next.run(Request::from_parts(head, body)).await,
        Err(refusal) => refusal.into_response_of(Api::OpenAi),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> Response {
    let Some(Some(recorder)) = RECORDER.get() else {
        let why = "this process has another metrics recorder\n";
        return (StatusCode::NOT_FOUND, why).into_response();
    };
    match tokio::task::spawn_blocking(move || recorder.render(&shared.gate)).await {
        Ok(page) => ([(CONTENT_TYPE, PROMETHEUS_TEXT)], page).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
