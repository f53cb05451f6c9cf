//! What the adapters send with, and how reqwest's types map onto the `http` crate's.

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use quotalane_runtime::Error;
use quotalane_runtime::layers::errors::invalid;
use reqwest::ResponseBuilderExt;
use tower::{Service, ServiceExt};

use crate::BoxError;
use crate::fault::Fault;

/// A tower service is one. A middleware's next step is not, since it borrows from its caller.
pub(crate) trait Transport: Send {
    type Body: Body<Data = Bytes, Error: Into<BoxError>>;
    type Error: ClientError;

    fn send(
        &mut self,
        request: Request<Bytes>,
    ) -> impl Future<Output = Result<Response<Self::Body>, Self::Error>> + Send;
}

impl<S, Out> Transport for S
where
    S: Service<Request<Bytes>, Response = Response<Out>, Future: Send> + Send,
    S::Error: Into<BoxError>,
    Out: Body<Data = Bytes, Error: Into<BoxError>>,
{
    type Body = Out;
    type Error = BoxError;

    async fn send(&mut self, request: Request<Bytes>) -> Result<Response<Out>, BoxError> {
        call_when_ready(self, request).await
    }
}

pub(crate) async fn call_when_ready<S: Service<R, Error: Into<BoxError>>, R>(
    service: &mut S,
    request: R,
) -> Result<S::Response, BoxError> {
    service.ready().await.map_err(Into::into)?;
    service.call(request).await.map_err(Into::into)
}

/// The error of a [`Transport`].
pub(crate) trait ClientError {
    fn fault(&self) -> Fault;

    /// The gate's error as this client's.
    fn refused(error: Error) -> Self;
}

impl ClientError for BoxError {
    fn fault(&self) -> Fault {
        Fault::of(self.as_ref())
    }

    fn refused(error: Error) -> Self {
        error.into()
    }
}

impl ClientError for reqwest_middleware::Error {
    fn fault(&self) -> Fault {
        match self {
            Self::Reqwest(error) => Fault::of(error),
            Self::Middleware(error) => Fault::of(error.as_ref()),
        }
    }

    fn refused(error: Error) -> Self {
        Self::middleware(error)
    }
}

/// reqwest's errors quote the URL, which can hold a key, so they are left out.
pub(crate) fn from_reqwest(request: reqwest::Request) -> Result<Request<reqwest::Body>, Error> {
    (request.try_into()).map_err(|_| invalid("the request's URL is not a valid URI"))
}

pub(crate) fn to_reqwest(request: Request<Bytes>) -> Result<reqwest::Request, Error> {
    (request.try_into()).map_err(|_| invalid("the request's URI is not a valid URL"))
}

/// The plain conversion forgets which URL answered.
pub(crate) fn from_reqwest_response(response: reqwest::Response) -> Response<reqwest::Body> {
    let mut with_url = Response::builder().url(response.url().clone());
    let mut response = Response::from(response);
    if let Some(url) = with_url.extensions_mut() {
        response.extensions_mut().extend(std::mem::take(url));
    }
    response
}
