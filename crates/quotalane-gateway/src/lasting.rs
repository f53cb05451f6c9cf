//! A call with an `Idempotency-Key` outlasts its client once it has been sent. The provider will
//! charge for it anyway, and the client is likely to come back for the reply.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use quotalane::http::MeteredBody;
use quotalane::relay::Relay;
use quotalane_providers::Endpoint;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::sleep;

use crate::BoxError;
use crate::state::Terms;
use crate::upstream::Watched;

/// A 429 must be taken in before its call is dropped, or the others would not cool down.
const TIME_TO_READ_ERROR: Duration = Duration::from_millis(100);

type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A reply that is read to its end even if it is dropped.
pub(crate) struct Lasting {
    body: Option<MeteredBody<Watched>>,
    orphans: Arc<Semaphore>,
}

pub(crate) async fn call(
    relay: Relay,
    terms: Arc<Terms>,
    endpoint: Endpoint,
    request: Request<Bytes>,
) -> Result<Response<Lasting>, BoxError> {
    let (mut client, reply) = oneshot::channel();
    tokio::spawn(async move {
        let (is_at_provider, mut attempts) = watch::channel(false);
        let upstream = tower::service_fn(|request| attempt(&terms, &is_at_provider, request));
        let call: BoxFuture<'_, _> = Box::pin(relay.call(endpoint, request, upstream));
        let pointless = async {
            client.closed().await;
            let room = terms.orphans.try_acquire();
            while room.is_ok() && *attempts.borrow_and_update() {
                _ = attempts.changed().await;
                sleep(TIME_TO_READ_ERROR).await;
            }
        };
        let reply = tokio::select! {
            reply = call => reply,
            () = pointless => return,
        };
        let orphans = Arc::clone(&terms.orphans);
        _ = client.send(reply.map(|reply| {
            reply.map(|body| Lasting {
                body: Some(body),
                orphans,
            })
        }));
    });
    reply.await.map_err(|_| quotalane::Error::ShuttingDown)?
}

async fn attempt(
    terms: &Terms,
    is_at_provider: &watch::Sender<bool>,
    request: Request<Bytes>,
) -> Result<Response<Watched>, BoxError> {
    is_at_provider.send_replace(true);
    let reply = terms.upstream.send(request).await;
    if !reply.as_ref().is_ok_and(|it| it.status().is_success()) {
        is_at_provider.send_replace(false);
    }
    reply
}

impl Body for Lasting {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        (self.body.as_mut()).map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(Body::size_hint).unwrap_or_default()
    }
}

impl Drop for Lasting {
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take().filter(|body| !body.is_end_stream())
            && let Ok(room) = Arc::clone(&self.orphans).try_acquire_owned()
        {
            tokio::spawn(async move {
                while let Some(Ok(_)) = body.frame().await {}
                drop(room);
            });
        }
    }
}
