//! What the adapters send with, and how reqwest's types map onto the `http` crate's.

use std::error::Error as StdError;
use std::io::ErrorKind;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use reqwest::ResponseBuilderExt;

use super::MeteredBody;
use super::prepare::invalid;
use crate::Error;

pub(super) trait Transport: Send {
    type Body: Body<Data = Bytes>;
    type Error;

    fn send(
        &mut self,
        request: Request<Bytes>,
    ) -> impl Future<Output = Result<Response<Self::Body>, Self::Error>> + Send;

    fn fault(error: &Self::Error) -> Fault;

    /// The gate's error as this transport's.
    fn refused(error: Error) -> Self::Error;
}

/// Why no response came.
pub(super) enum Fault {
    /// It could not be made, or was lost. Worth another attempt.
    Connection,
    /// The caller's own limit on time says nothing about the provider, and must not be multiplied.
    CallersTimeout,
    Other,
}

impl Fault {
    pub(super) fn of(error: &(dyn StdError + 'static)) -> Self {
        let mut causes = std::iter::successors(Some(error), |error| (*error).source());
        let known = causes.find_map(|cause| {
            if let Some(error) = cause.downcast_ref::<reqwest::Error>() {
                return Some(match error {
                    _ if error.is_connect() => Self::Connection,
                    _ if error.is_timeout() => Self::CallersTimeout,
                    _ if error.is_request() => Self::Connection,
                    _ => Self::Other,
                });
            }
            Some(match cause.downcast_ref::<std::io::Error>()?.kind() {
                ErrorKind::ConnectionRefused
                | ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe
                | ErrorKind::UnexpectedEof => Self::Connection,
                ErrorKind::TimedOut => Self::CallersTimeout,
                _ => Self::Other,
            })
        });
        known.unwrap_or(Self::Other)
    }
}

/// reqwest's errors quote the URL, which can hold a key, so they are left out.
pub(super) fn from_reqwest(request: reqwest::Request) -> Result<Request<reqwest::Body>, Error> {
    (request.try_into()).map_err(|_| invalid("the request's URL is not a valid URI"))
}

pub(super) fn to_reqwest(request: Request<Bytes>) -> Result<reqwest::Request, Error> {
    (request.try_into()).map_err(|_| invalid("the request's URI is not a valid URL"))
}

/// The plain conversion forgets which URL answered.
pub(super) fn from_reqwest_response(response: reqwest::Response) -> Response<reqwest::Body> {
    let mut with_url = Response::builder().url(response.url().clone());
    let mut response = Response::from(response);
    if let Some(url) = with_url.extensions_mut() {
        response.extensions_mut().extend(std::mem::take(url));
    }
    response
}

pub(super) fn to_reqwest_response(
    reply: Response<MeteredBody<reqwest::Body>>,
) -> reqwest::Response {
    reply.map(reqwest::Body::wrap).into()
}
