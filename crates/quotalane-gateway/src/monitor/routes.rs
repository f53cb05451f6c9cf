//! Serves `/status`, and the dashboard's files from the binary.

use std::sync::Arc;

use axum::http::HeaderName;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;
use axum::{Json, Router};

use super::Monitor;

/// Trusted types make the browser refuse any script that would turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HEADERS: [(HeaderName, &str); 4] = [
    (CONTENT_SECURITY_POLICY, POLICY),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (REFERRER_POLICY, "no-referrer"),
    (CACHE_CONTROL, "no-store"),
];

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const SVG: &str = "image/svg+xml";

#[rustfmt::skip]
const FILES: [(&str, &str, &str); 8] = [
    ("/", HTML, include_str!("../../assets/index.html")),
    ("/assets/style.css", CSS, include_str!("../../assets/style.css")),
    ("/assets/icon.svg", SVG, include_str!("../../assets/icon.svg")),
    ("/assets/main.js", SCRIPT, include_str!("../../assets/main.js")),
    ("/assets/views.js", SCRIPT, include_str!("../../assets/views.js")),
    ("/assets/chart.js", SCRIPT, include_str!("../../assets/chart.js")),
    ("/assets/format.js", SCRIPT, include_str!("../../assets/format.js")),
    ("/assets/dom.js", SCRIPT, include_str!("../../assets/dom.js")),
];

/// The caller puts these behind the admin key.
pub(crate) fn routes<S: Clone + Send + Sync + 'static>(monitor: Arc<Monitor>) -> Router<S> {
    let status = move || async move { (HEADERS, Json(monitor.overview().await)) };
    let mut router = Router::new().route("/status", get(status));
    for (path, kind, text) in FILES {
        let file = move || async move { (HEADERS, [(CONTENT_TYPE, kind)], text) };
        router = router.route(path, get(file));
    }
    router
}
