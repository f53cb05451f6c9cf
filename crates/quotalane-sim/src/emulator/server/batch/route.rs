//! Tells from a method and a URL what is asked of whose batch API.

use axum::http::{Method, Uri};

use crate::emulator::server::route::{Endpoint, Host, Route};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Api {
    OpenAi,
    Anthropic,
    Gemini,
}

impl Api {
    /// The route of a direct call to the same provider.
    pub(super) fn route(self, endpoint: Endpoint, model: Option<&str>) -> Route<'_> {
        let host = match self {
            Self::OpenAi => Host::OpenAi,
            Self::Anthropic => Host::Anthropic,
            Self::Gemini => Host::Gemini,
        };
        Route {
            model,
            ..Route::new(host, endpoint)
        }
    }

    /// Words errors. The endpoint is never `Messages`, which would turn a 503 into a 529.
    pub(super) fn dialect(self) -> Route<'static> {
        self.route(Endpoint::Chat, None)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Action<'a> {
    Create { model: Option<&'a str> },
    List,
    Poll(&'a str),
    Cancel(&'a str),
    Results(&'a str),
    Upload,
    Download(&'a str),
    Delete(&'a str),
}

#[derive(Clone, Copy, Debug)]
pub(in crate::emulator::server) struct BatchRoute<'a> {
    pub(super) api: Api,
    pub(super) action: Action<'a>,
}

impl<'a> BatchRoute<'a> {
    pub(in crate::emulator::server) fn of(method: &Method, uri: &'a Uri) -> Option<Self> {
        let segments: Vec<_> = uri.path().split('/').skip(1).collect();
        let (api, action) = match (method.as_str(), segments.as_slice()) {
            ("POST", ["v1", "files"]) => (Api::OpenAi, Action::Upload),
            ("GET", ["v1", "files", id, "content"]) => (Api::OpenAi, Action::Download(id)),
            ("DELETE", ["v1", "files", id]) => (Api::OpenAi, Action::Delete(id)),
            ("GET", ["v1", "messages", "batches", id, "results"]) => {
                (Api::Anthropic, Action::Results(id))
            }
            (method, ["v1", "batches", rest @ ..]) => (Api::OpenAi, common(method, rest)?),
            (method, ["v1", "messages", "batches", rest @ ..]) => {
                (Api::Anthropic, common(method, rest)?)
            }
            ("POST", ["v1beta", "models", action]) => {
                let model = Some(action.strip_suffix(":batchGenerateContent")?);
                (Api::Gemini, Action::Create { model })
            }
            ("GET", ["v1beta", "batches", rest @ ..]) => (Api::Gemini, common("GET", rest)?),
            ("POST", ["v1beta", "batches", action]) => {
                (Api::Gemini, Action::Cancel(action.strip_suffix(":cancel")?))
            }
            _ => return None,
        };
        Some(Self { api, action })
    }
}

/// What follows `batches` in the path.
fn common<'a>(method: &str, segments: &[&'a str]) -> Option<Action<'a>> {
    match (method, segments) {
        ("POST", []) => Some(Action::Create { model: None }),
        ("GET", []) => Some(Action::List),
        ("GET", [id]) => Some(Action::Poll(id)),
        ("POST", [id, "cancel"]) => Some(Action::Cancel(id)),
        _ => None,
    }
}
