//! Tells from a URL whose API is being called.

use axum::http::Uri;

use crate::emulator::Charging;

/// Decides the form of errors and headers.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Host {
    OpenAi,
    Azure,
    Anthropic,
    Gemini,
    Vertex,
}

/// Decides the form of requests and replies.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Endpoint {
    Chat,
    Responses,
    Embeddings,
    Messages,
    GenerateContent,
    /// `streamGenerateContent?alt=sse`
    GenerateContentEvents,
    /// `streamGenerateContent`, which sends one JSON array piece by piece.
    GenerateContentArray,
    EmbedContent,
    BatchEmbedContents,
    Predict,
}

impl Endpoint {
    pub(super) fn embeds(self) -> bool {
        matches!(
            self,
            Self::Embeddings | Self::EmbedContent | Self::BatchEmbedContents | Self::Predict
        )
    }
}

impl Host {
    /// Words the errors of what is no direct call. Only `Messages` would word them otherwise.
    pub(super) fn dialect(self) -> Route<'static> {
        Route::new(self, Endpoint::Chat)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Route<'a> {
    pub(super) host: Host,
    pub(super) endpoint: Endpoint,
    /// Where the path names the model, the body's is ignored.
    pub(super) model: Option<&'a str>,
    /// Asks how many tokens a call to `endpoint` would have.
    pub(super) only_counts: bool,
}

impl<'a> Route<'a> {
    /// A call whose path names no model.
    pub(super) fn new(host: Host, endpoint: Endpoint) -> Self {
        Self {
            host,
            endpoint,
            model: None,
            only_counts: false,
        }
    }

    pub(super) fn of(uri: &'a Uri) -> Option<Self> {
        let segments: Vec<_> = uri.path().split('/').skip(1).collect();
        match *segments.as_slice() {
            ["v1", "messages"] | ["v1", "messages", "count_tokens"] => Some(Self {
                only_counts: segments.ends_with(&["count_tokens"]),
                ..Self::new(Host::Anthropic, Endpoint::Messages)
            }),
            ["v1" | "v1beta", "models", action] => {
                Self::google(Host::Gemini, "google", action, uri)
            }
            [
                "v1" | "v1beta1",
                ..,
                "publishers",
                publisher,
                "models",
                action,
            ] => Self::google(Host::Vertex, publisher, action, uri),
            ["v1", ref rest @ ..] => Self::openai(Host::OpenAi, None, rest),
            ["openai", "deployments", name, ref rest @ ..] => {
                Self::openai(Host::Azure, Some(name), rest)
            }
            ["openai", "v1", ref rest @ ..] | ["openai", ref rest @ ..] => {
                Self::openai(Host::Azure, None, rest)
            }
            _ => None,
        }
    }

    pub(super) fn charging(self) -> Charging {
        match (self.host, self.endpoint) {
            (Host::Anthropic, _) | (_, Endpoint::Messages) => Charging::UncachedThenOutput,
            (Host::OpenAi, _) => Charging::Total,
            (Host::Azure, _) => Charging::InputAndCap,
            (Host::Gemini | Host::Vertex, _) => Charging::Input,
        }
    }

    fn openai(host: Host, model: Option<&'a str>, segments: &[&str]) -> Option<Self> {
        let endpoint = match segments {
            ["chat", "completions"] => Endpoint::Chat,
            ["responses"] | ["responses", "input_tokens"] => Endpoint::Responses,
            ["embeddings"] => Endpoint::Embeddings,
            _ => return None,
        };
        Some(Self {
            host,
            endpoint,
            model,
            only_counts: segments.ends_with(&["input_tokens"]),
        })
    }

    fn google(host: Host, publisher: &str, action: &'a str, uri: &Uri) -> Option<Self> {
        let (model, verb) = action.rsplit_once(':')?;
        let wants_events = uri
            .query()
            .is_some_and(|query| query.split('&').any(|pair| pair == "alt=sse"));
        let endpoint = match (publisher, verb) {
            ("anthropic", "rawPredict" | "streamRawPredict") => Endpoint::Messages,
            ("google", "generateContent" | "countTokens") => Endpoint::GenerateContent,
            ("google", "streamGenerateContent") if wants_events => Endpoint::GenerateContentEvents,
            ("google", "streamGenerateContent") => Endpoint::GenerateContentArray,
            ("google", "embedContent") => Endpoint::EmbedContent,
            ("google", "batchEmbedContents") => Endpoint::BatchEmbedContents,
            ("google", "predict") if host == Host::Vertex => Endpoint::Predict,
            _ => return None,
        };
        Some(Self {
            host,
            endpoint,
            model: Some(model),
            only_counts: verb == "countTokens",
        })
    }
}
