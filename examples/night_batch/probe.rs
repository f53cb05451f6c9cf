//! Watches what really leaves the client, so that the figures do not rest on the gate's word.

use std::time::Duration;

use http::Extensions;
use reqwest::{Request, Response, StatusCode};
use reqwest_middleware::{Middleware, Next, Result};
use tokio::time::Instant;

/// The last middleware before the network. It leaves [`Attempts`] in a call's extensions.
pub(crate) struct Probe;

#[derive(Clone, Copy, Default)]
pub(crate) struct Attempts {
    pub(crate) last_sent: Option<Instant>,
    /// Stays set even if a retry succeeds.
    pub(crate) got_429: bool,
}

#[async_trait::async_trait]
impl Middleware for Probe {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let sent = Instant::now();
        extensions.get_or_insert_default::<Attempts>().last_sent = Some(sent);
        let response = next.run(request, extensions).await?;

        // What happens behind a gateway shows only in its headers. Any retry is taken for a 429.
        let held = Duration::from_millis(number(&response, "x-quotalane-wait-ms").unwrap_or(0));
        let retried = number(&response, "x-quotalane-attempts").is_some_and(|count| count > 1);
        let attempts = extensions.get_or_insert_default::<Attempts>();
        attempts.last_sent = Some(sent + held);
        attempts.got_429 |= retried || response.status() == StatusCode::TOO_MANY_REQUESTS;
        Ok(response)
    }
}

fn number(response: &Response, header: &str) -> Option<u64> {
    response.headers().get(header)?.to_str().ok()?.parse().ok()
}
