//! The HTTP client that jobs and batches are sent with.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use quotalane_config::Size;
use quotalane_http::{BoxError, SentKey, causes};

/// The body of a provider's reply.
pub type ReplyBody = UnsyncBoxBody<Bytes, BoxError>;
type Sending = Pin<Box<dyn Future<Output = Result<Response<ReplyBody>, BoxError>> + Send>>;

#[derive(Debug, thiserror::Error)]
#[error("the provider's reply is over {0}")]
pub(crate) struct TooLong(Size);

type Observer = Box<dyn Fn(&str, &Response<Bytes>) + Send + Sync>;

pub(crate) struct Sender {
    pub(crate) send: Box<dyn Fn(Request<Bytes>) -> Sending + Send + Sync>,
    pub(crate) on_reply: Observer,
}

pub(crate) async fn with_reqwest(
    client: reqwest::Client,
    request: Request<Bytes>,
) -> Result<Response<ReplyBody>, BoxError> {
    let reply = async { client.execute(request.try_into()?).await };
    let reply = Response::from(reply.await.map_err(reqwest::Error::without_url)?);
    let without_url = |error: reqwest::Error| error.without_url().into();
    Ok(reply.map(|body| body.map_err(without_url).boxed_unsync()))
}

impl Sender {
    /// The whole reply, without the key if it quotes that.
    pub(crate) async fn fetch(
        &self,
        request: Request<Bytes>,
        timeout: Duration,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, BoxError> {
        let key = SentKey::in_request(request.headers());
        let fetched = async {
            let (head, mut frames) = (self.send)(request).await?.into_parts();
            let mut body = Vec::new();
            while let Some(frame) = frames.frame().await {
                body.extend_from_slice(&frame?.into_data().unwrap_or_default());
                if body.len() > max_bytes {
                    return Err(TooLong(Size(max_bytes)).into());
                }
            }
            let body = Bytes::from(body);
            let body = match key.filter(|key| key.is_secret_in(head.status)) {
                Some(key) => key.hide_in(body),
                None => body,
            };
            Ok(Response::from_parts(head, body))
        };
        tokio::time::timeout(timeout, fetched).await?
    }
}

/// Why no reply came.
pub(crate) fn describe(error: &BoxError) -> String {
    if error.is::<tokio::time::error::Elapsed>() {
        return "the provider did not answer in time".into();
    } else if error.is::<TooLong>() {
        return error.to_string();
    }
    let outermost: &dyn std::error::Error = error.as_ref();
    let cause = causes(outermost).last().unwrap_or(outermost);
    format!("the connection to the provider failed: {cause}")
}
