//! Watches what really leaves the client, so that the figures do not rest on the gate's word.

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
        extensions.get_or_insert_default::<Attempts>().last_sent = Some(Instant::now());
        let response = next.run(request, extensions).await?;
        if response.status() == StatusCode::TOO_MANY_REQUESTS {
            extensions.get_or_insert_default::<Attempts>().got_429 = true;
        }
        Ok(response)
    }
}
