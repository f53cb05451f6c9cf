//! A call with an `Idempotency-Key` outlasts its client once it has been sent. The provider will
//! charge for it anyway, and the client is likely to come back for the reply.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use quotalane::http::MeteredBody;
use quotalane::relay::Relay;
use quotalane_providers::Endpoint;
use tokio::sync::oneshot;

use crate::BoxError;
use crate::state::Terms;
use crate::upstream::Watched;

/// A reply that is read to its end even if it is dropped.
pub(crate) struct Lasting(Option<MeteredBody<Watched>>);

pub(crate) async fn call(
    relay: Relay,
    terms: Arc<Terms>,
    endpoint: Endpoint,
    request: Request<Bytes>,
) -> Result<Response<Lasting>, BoxError> {
    let (mut client, reply) = oneshot::channel();
    tokio::spawn(async move {
        let is_sent = AtomicBool::new(false);
        let upstream = tower::service_fn(|request| {
            is_sent.store(true, Ordering::Relaxed);
            terms.upstream.send(request)
        });
        let mut call = pin!(relay.call(endpoint, request, upstream));
        let reply = tokio::select! {
            reply = &mut call => reply,
            () = client.closed() => {
                if !is_sent.load(Ordering::Relaxed) {
                    return;
                }
                call.await
            }
        };
        _ = client.send(reply.map(|reply| reply.map(|body| Lasting(Some(body)))));
    });
    reply.await.map_err(|_| quotalane::Error::ShuttingDown)?
}

impl Body for Lasting {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        (self.0.as_mut()).map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx))
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map(Body::size_hint).unwrap_or_default()
    }
}

impl Drop for Lasting {
    fn drop(&mut self) {
        if let Some(mut body) = self.0.take().filter(|body| !body.is_end_stream()) {
            tokio::spawn(async move { while let Some(Ok(_)) = body.frame().await {} });
        }
    }
}
