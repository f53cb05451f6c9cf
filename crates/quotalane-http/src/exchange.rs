//! Sends a request through the gate: admit, send, classify, retry.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http::{Request, Response};
use quotalane_core::Failure;
use quotalane_providers::Endpoint;
use quotalane_runtime::Permit;
use quotalane_runtime::layers::{ActiveCall, AttemptExt, GateExt, PermitExt};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::body::MeteredBody;
use crate::fault::Fault;
use crate::hop_by_hop::strip_hop_by_hop;
use crate::outgoing::{Original, Outgoing};
use crate::replay::{Lookup, Recorder};
use crate::transport::{ClientError, Transport};
use crate::{Adapter, Served, tags};

/// Providers' error bodies are far smaller.
const ERROR_BYTES: usize = 64 << 10;
/// A plain reply up to this size is settled before the caller sees it. A larger one, as it is read.
const PLAIN_REPLY_BYTES: usize = 4 << 20;

type Reply<T> = Response<MeteredBody<<T as Transport>::Body>>;

/// How one attempt went.
enum Sent<T: Transport> {
    Answered(Permit, Parts, MeteredBody<T::Body>),
    /// No reply came, and no further attempt is due.
    Lost(T::Error),
    /// The result is what the caller gets if there is no further attempt.
    Failed(Permit, Failure, Result<Reply<T>, T::Error>),
}

impl Adapter {
    /// For `is_at_provider`, see [`crate::Relay::call`].
    pub(crate) async fn exchange<T: Transport>(
        &self,
        endpoint: Endpoint,
        request: Request<Bytes>,
        mut transport: T,
        is_at_provider: Option<&watch::Sender<bool>>,
    ) -> Result<Reply<T>, T::Error> {
        let refused = T::Error::refused;
        let untouched = (!self.is_relay && !self.is_limiting()).then(|| request.clone());
        let prepared = (self.prepare(endpoint, request).await).map(|it| (it.original, it.call));
        let (registry, mut waited, mut claim) = (self.gate.registry(), Duration::ZERO, None);
        if let Ok((original, call)) = &prepared
            && let Some(identity) = &original.identity
        {
            let lookup = Box::pin(self.replays.look_up(**identity, call.max_wait));
            let lookup = timed(&mut waited, lookup).await;
            match lookup.map_err(refused)? {
                Lookup::Replay(reply, source) => {
                    return Ok(reply.replay(source, waited).map(MeteredBody::whole));
                }
                Lookup::Send(own) => claim = Some(own),
            }
        }
        let begun = prepared.and_then(|(original, call)| {
            Ok((Arc::new(original), ActiveCall::begin(registry, call)?))
        });
        let (original, call) = match (begun, untouched) {
            (Ok(ready), _) => ready,
            (Err(error), None) => return Err(refused(error)),
            (Err(_), Some(mut request)) => {
                tags::strip(request.headers_mut());
                return Ok(transport.send(request).await?.map(MeteredBody::new));
            }
        };
        let mut permit = timed(&mut waited, call.admit()).await.map_err(refused)?;
        loop {
            let attempt = permit.attempt();
            let outgoing = (original.for_model(attempt.target()).await).map_err(refused)?;
            is_at_provider.map(|it| it.send_replace(true));
            let sent = self.attempt(&original, outgoing, permit, &mut transport);
            let result = match sent.await {
                Sent::Answered(permit, head, mut body) => {
                    if let Some(claim) = claim {
                        body.record(Recorder::new(claim, &head, Served::new(&attempt, waited)));
                    }
                    body.settle_with(permit, self.is_relay);
                    Ok(Response::from_parts(head, body))
                }
                Sent::Lost(error) => Err(error),
                Sent::Failed(failed, failure, last) => {
                    // The failure is booked before the call next yields.
                    is_at_provider.map(|it| it.send_replace(false));
                    match timed(&mut waited, failed.retry(failure)).await {
                        Ok(next) => {
                            permit = next;
                            continue;
                        }
                        Err(error) => last.map(|reply| extended(reply, error)),
                    }
                }
            };
            return result.map(|reply| extended(reply, Served::new(&attempt, waited)));
        }
    }

    async fn attempt<T: Transport>(
        &self,
        original: &Original,
        Outgoing {
            request,
            hides_usage,
        }: Outgoing,
        mut permit: Permit,
        transport: &mut T,
    ) -> Sent<T> {
        let url = request.uri().clone();
        let (mut head, body) = match transport.send(request).await {
            Ok(response) => response.into_parts(),
            Err(error) => {
                match error.fault() {
                    Fault::Connection => {
                        return Sent::Failed(permit, Failure::transient(), Err(error));
                    }
                    Fault::Other => permit.fail(Failure::permanent()),
                    // There the limits on time are the operator's, so the provider has failed.
                    Fault::CallersTimeout if self.is_relay => permit.fail(Failure::transient()),
                    Fault::CallersTimeout => drop(permit),
                }
                return Sent::Lost(error);
            }
        };
        let (endpoint, clock) = (&original.endpoint, self.gate.registry());
        let (api, now) = (original.api, clock.now().into());
        permit.report(api.quotas_in_headers(url.host(), &head.headers, now));
        let mut body = MeteredBody::new(body);
        strip_hop_by_hop(&mut head.headers);

        if !head.status.is_success() {
            body.read_ahead(ERROR_BYTES).await;
            let (status, now) = (head.status.as_u16(), clock.now().into());
            let error = body.peek();
            permit.report(endpoint.quotas_in_error(status, &error));
            let failure =
                endpoint.classify(permit.known_input(), status, &head.headers, &error, now);
            return Sent::Failed(permit, failure, Ok(Response::from_parts(head, body)));
        }

        let content_type = head.headers.get(CONTENT_TYPE);
        let content_type = content_type.and_then(|it| it.to_str().ok());
        let is_stream = original.is_stream
            || content_type.is_some_and(|it| it.starts_with("text/event-stream"));
        body.watch(endpoint.reader(content_type, hides_usage, clock.now().into()));
        if hides_usage {
            head.headers.remove(CONTENT_LENGTH);
            body.may_shrink();
        }
        if is_stream {
            permit.start_stream();
        } else {
            body.read_ahead(PLAIN_REPLY_BYTES).await;
            if let Some(failure) = body.failure() {
                return Sent::Failed(permit, failure, Ok(Response::from_parts(head, body)));
            }
        }
        Sent::Answered(permit, head, body)
    }
}

async fn timed<T>(total: &mut Duration, wait: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let outcome = wait.await;
    *total += began.elapsed();
    outcome
}

fn extended<B, E: Clone + Send + Sync + 'static>(mut reply: Response<B>, more: E) -> Response<B> {
    reply.extensions_mut().insert(more);
    reply
}
