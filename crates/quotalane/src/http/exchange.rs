//! Sends a request through the gate: admit, send, classify, retry.

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, Request, Response};
use http_body::Body;
use quotalane_core::{Failure, Tokens};
use quotalane_providers::Endpoint;

use super::body::MeteredBody;
use super::fault::Fault;
use super::prepare::{Prepared, collect};
use super::transport::Transport;
use super::{Adapter, BoxError, tags};
use crate::{Error, Permit};

/// Providers' error bodies are far smaller.
const ERROR_BYTES: usize = 64 << 10;
/// A plain reply up to this size is settled before the caller sees it. A larger one, as it is read.
const PLAIN_REPLY_BYTES: usize = 4 << 20;

/// Headers that describe one connection (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 6] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

type Reply<T> = Response<MeteredBody<<T as Transport>::Body>>;

/// How one attempt went.
enum Sent<T: Transport> {
    Done(Result<Reply<T>, T::Error>),
    /// The result is what the caller gets if there is no further attempt.
    Failed(Permit, Failure, Result<Reply<T>, T::Error>),
}

impl Adapter {
    pub(super) async fn exchange<B, T>(
        &self,
        endpoint: Endpoint,
        request: Request<B>,
        mut transport: T,
    ) -> Result<Reply<T>, T::Error>
    where
        B: Body<Error: Into<BoxError>>,
        T: Transport,
    {
        let request = collect(request).await.map_err(T::refused)?;
        let original = (!self.is_limiting()).then(|| request.clone());
        let (prepared, call) = match (self.prepare(endpoint, request).await, original) {
            (Ok(ready), _) => ready,
            (Err(error), None) => return Err(T::refused(error)),
            (Err(_), Some(mut request)) => {
                tags::strip(request.headers_mut());
                return Ok(transport.send(request).await?.map(MeteredBody::new));
            }
        };
        let input = Tokens(call.price.expected_input);
        let mut permit = call.admit().await.map_err(T::refused)?;
        loop {
            match self.attempt(&prepared, input, permit, &mut transport).await {
                Sent::Done(result) => return result,
                Sent::Failed(failed, failure, last) => match failed.retry(failure).await {
                    Ok(next) => permit = next,
                    Err(error) => return last.map(|reply| explained(reply, error)),
                },
            }
        }
    }

    async fn attempt<T: Transport>(
        &self,
        prepared: &Prepared,
        input: Tokens,
        mut permit: Permit,
        transport: &mut T,
    ) -> Sent<T> {
        let (mut head, body) = match transport.send(prepared.request.clone()).await {
            Ok(response) => response.into_parts(),
            Err(error) => {
                match T::fault(&error) {
                    Fault::Connection => {
                        return Sent::Failed(permit, Failure::transient(), Err(error));
                    }
                    Fault::Other => permit.fail(Failure::permanent()),
                    Fault::CallersTimeout => drop(permit),
                }
                return Sent::Done(Err(error));
            }
        };
        let (endpoint, clock) = (&prepared.endpoint, self.gate.registry().context.clock);
        let mut body = MeteredBody::new(body);
        strip_hop_by_hop(&mut head.headers);

        if !head.status.is_success() {
            body.read_ahead(ERROR_BYTES).await;
            let (status, now) = (head.status.as_u16(), clock.now().into());
            let failure = endpoint.classify(input, status, &head.headers, &body.peek(), now);
            return Sent::Failed(permit, failure, Ok(Response::from_parts(head, body)));
        }

        let content_type = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|it| it.to_str().ok());
        let is_stream = prepared.is_stream
            || content_type.is_some_and(|it| it.starts_with("text/event-stream"));
        body.watch(endpoint.reader(content_type, prepared.hides_usage, clock.now().into()));
        if prepared.hides_usage {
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
        body.settle_with(permit);
        Sent::Done(Ok(Response::from_parts(head, body)))
    }
}

/// The body is framed anew, and whoever relays the reply must not repeat the old framing.
fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let listed: Vec<_> = headers.get_all(CONNECTION).iter().cloned().collect();
    let lists = listed.iter().filter_map(|list| list.to_str().ok());
    for name in lists.flat_map(|list| list.split(',')).chain(HOP_BY_HOP) {
        headers.remove(name.trim());
    }
}

fn explained<B>(mut reply: Response<B>, error: Error) -> Response<B> {
    reply.extensions_mut().insert(error);
    reply
}
