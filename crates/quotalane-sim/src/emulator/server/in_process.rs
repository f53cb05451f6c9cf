//! The server's replies without a socket, for calls in virtual time.

use axum::response::{IntoResponse, Response};
use jiff::Timestamp;

use super::{
    call::{Call, Form},
    delivery::deliver,
    journal::Serial,
    route::{Endpoint, Host, Route},
    wire::{Answer, Problem, headers},
};
use crate::emulator::{Api, Generation, Provider, Rejection, Request};

/// Only a reply's usage is read, so its text need not be that long.
const TEXT: &str = "The ferry leaves at dawn.";

/// A call that the provider has just judged. The simulator wrote its body, so that is not read.
pub(crate) struct Judged<'a> {
    pub(crate) api: Api,
    pub(crate) is_stream: bool,
    pub(crate) request: Request<'a>,
    pub(crate) verdict: Result<Generation, Rejection>,
}

/// Returns when the headers are sent: with the whole of a plain reply, or as a stream begins.
pub(crate) async fn reply(provider: &Provider, judged: Judged<'_>, now: Timestamp) -> Response {
    let Judged {
        api,
        is_stream,
        request,
        verdict,
    } = judged;
    let (host, endpoint) = match api {
        Api::OpenAi => (Host::OpenAi, Endpoint::Chat),
        Api::Azure => (Host::Azure, Endpoint::Chat),
        Api::Anthropic => (Host::Anthropic, Endpoint::Messages),
        Api::Gemini if is_stream => (Host::Gemini, Endpoint::GenerateContentEvents),
        Api::Gemini => (Host::Gemini, Endpoint::GenerateContent),
    };
    let route = Route::new(host, endpoint);
    let quota_headers = headers::rate_limits(host, provider, request.model, now);
    let response = match verdict {
        Ok(generation) => {
            let call = Call {
                model: request.model.to_owned(),
                usage: request.capped_usage(),
                bill: provider
                    .config()
                    .charging
                    .unwrap_or_default()
                    .bill(&request),
                truncated: false,
                inputs: Vec::new(),
                form: if is_stream {
                    Form::Stream {
                        include_usage: true,
                    }
                } else {
                    Form::Plain
                },
            };
            let answer = Answer::new(Serial(0), route, call, TEXT.to_owned());
            deliver(&answer, generation, None).await
        }
        Err(rejection) => Problem::from(rejection).response(route, request.model),
    };
    (quota_headers, response).into_response()
}
