//! Reads an outgoing request: whose it is, which model it is for, and what it will cost.

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Method, Request, Uri};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use quotalane_core::Inspected;
use quotalane_providers::Endpoint;

use super::fault::causes;
use super::{Adapter, BoxError, tags};
use crate::active_call::ActiveCall;
use crate::{Call, Error};

/// The largest request that any provider takes.
const MAX_BODY_BYTES: usize = 512 << 20;
/// A body above this takes long enough to read and rewrite that it would hold up other tasks.
const INLINE_BODY_BYTES: usize = if cfg!(feature = "bpe-openai") {
    8 << 10
} else {
    256 << 10
};

/// A request that is ready to be sent, as often as need be.
pub(super) struct Prepared {
    pub(super) request: Request<Bytes>,
    pub(super) endpoint: Endpoint,
    pub(super) is_stream: bool,
    /// The request was changed to ask for usage, which its sender does not expect.
    pub(super) hides_usage: bool,
}

pub(super) fn recognise(method: &Method, path: &str) -> Option<Endpoint> {
    (method == Method::POST).then(|| Endpoint::recognise(path))?
}

/// The whole body is needed to estimate a request, and to send it again.
pub(super) async fn collect<B>(request: Request<B>) -> Result<Request<Bytes>, Error>
where
    B: Body<Error: Into<BoxError>>,
{
    let (mut head, body) = request.into_parts();
    let body = (Limited::new(body, MAX_BODY_BYTES).collect().await).map_err(|error| {
        let cause = causes(error.as_ref()).last().unwrap_or(error.as_ref());
        invalid(format_args!("the request's body cannot be read: {cause}"))
    })?;
    head.headers.remove(TRANSFER_ENCODING);
    Ok(Request::from_parts(head, body.to_bytes()))
}

impl Adapter {
    pub(super) async fn prepare(
        &self,
        endpoint: Endpoint,
        request: Request<Bytes>,
    ) -> Result<(Prepared, Box<ActiveCall>), Error> {
        let (prepared, call) = if request.body().len() <= INLINE_BODY_BYTES {
            self.read(endpoint, request)?
        } else {
            let adapter = self.clone();
            let reading = tokio::task::spawn_blocking(move || adapter.read(endpoint, request));
            reading.await.map_err(|_| Error::ShuttingDown)??
        };
        Ok((prepared, ActiveCall::begin(self.gate.registry(), call)?))
    }

    /// Takes the call's options out of the request.
    fn take_call(&self, head: &mut Parts) -> Result<Call, Error> {
        let from_headers = match tags::read(&head.headers) {
            Err(_) if !self.is_limiting() => Call::from_request(),
            read => read?,
        };
        tags::strip(&mut head.headers);
        let own = head.extensions.remove().unwrap_or_else(Call::from_request);
        Ok(own.or(&from_headers).or(&self.defaults))
    }

    fn read(
        &self,
        mut endpoint: Endpoint,
        request: Request<Bytes>,
    ) -> Result<(Prepared, Call), Error> {
        let (mut head, mut body) = request.into_parts();
        let mut call = self.take_call(&mut head)?;
        // Usage can only be read from a plain reply. A client that decompresses adds its own.
        head.headers.remove(ACCEPT_ENCODING);
        let mut inspection = endpoint.inspect(&body).map_err(invalid)?;

        let is_named = call.0.model.is_some();
        let name = call
            .0
            .model
            .get_or_insert_with(|| inspection.model.as_str().into());
        let (model, _) = self.gate.registry().resolve(name)?;
        if !is_named && model.upstream_name() != inspection.model {
            let rewrite = endpoint.with_model(head.uri.path(), &body, model.upstream_name());
            body = rewrite.body.map_or(body, Bytes::from);
            if let Some(path) = rewrite.path {
                set_path(&mut head, &path)?;
                endpoint = Endpoint::recognise(&path).unwrap_or(endpoint);
            }
            // The price of text and media depends on the model, of which an alias says nothing.
            inspection = endpoint.inspect(&body).map_err(invalid)?;
        }

        let host = head.uri.host();
        let api = endpoint.api(host);
        let configured = (model.config.provider.as_ref()).and_then(|it| it.stream_usage);
        let asks_for_usage = inspection.lacks_stream_usage
            && configured.unwrap_or_else(|| api.accepts_stream_usage(host));
        let with_usage = asks_for_usage
            .then(|| endpoint.with_stream_usage(&body))
            .flatten();
        let hides_usage = with_usage.is_some();
        body = with_usage.map_or(body, Bytes::from);
        if let Some(length) = head.headers.get_mut(CONTENT_LENGTH) {
            *length = body.len().into();
        }

        let estimate = &mut call.0.estimate;
        estimate.max_output = estimate.max_output.or(inspection.max_output_tokens);
        estimate.inspected = Some(Inspected {
            requests: inspection.requests,
            text: inspection.text_tokens,
            exact: inspection.exact_tokens,
            has_hidden_input: inspection.has_hidden_input,
            may_be_cached: endpoint.asks_for_caching(&body),
        });
        call.0.seen = Some((api, head.uri.host().map(Into::into)));
        let prepared = Prepared {
            request: Request::from_parts(head, body),
            endpoint,
            is_stream: inspection.stream,
            hides_usage,
        };
        Ok((prepared, call))
    }
}

fn set_path(head: &mut Parts, path: &str) -> Result<(), Error> {
    let query = head.uri.query().map(|query| format!("?{query}"));
    let mut parts = head.uri.clone().into_parts();
    let path_and_query = format!("{path}{}", query.unwrap_or_default()).parse();
    parts.path_and_query = Some(path_and_query.map_err(invalid)?);
    head.uri = Uri::from_parts(parts).map_err(invalid)?;
    Ok(())
}

pub(super) fn invalid(problem: impl std::fmt::Display) -> Error {
    Error::InvalidCall {
        problem: problem.to_string(),
    }
}
