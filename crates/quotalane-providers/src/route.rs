//! Reads a request's path.

use std::ops::Range;

/// What a request asks for. It fixes the shape of the request and of the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Chat,
    Completions,
    Responses,
    Embeddings,
    Messages,
    Generate,
    StreamGenerate,
    Embed,
    BatchEmbed,
    Predict,
}

/// The three families of JSON that providers speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    OpenAi,
    Anthropic,
    Gemini,
}

impl Operation {
    pub(crate) fn dialect(self) -> Dialect {
        match self {
            Self::Chat | Self::Completions | Self::Responses | Self::Embeddings => Dialect::OpenAi,
            Self::Messages => Dialect::Anthropic,
            Self::Generate
            | Self::StreamGenerate
            | Self::Embed
            | Self::BatchEmbed
            | Self::Predict => Dialect::Gemini,
        }
    }

    /// Whether the reply is vectors, with no output tokens.
    pub(crate) fn is_embedding(self) -> bool {
        matches!(
            self,
            Self::Embeddings | Self::Embed | Self::BatchEmbed | Self::Predict
        )
    }

    /// Whether a stream reports its usage only when asked to.
    pub(crate) fn has_optional_stream_usage(self) -> bool {
        matches!(self, Self::Chat | Self::Completions)
    }
}

/// A path that uses quota.
#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) operation: Operation,
    /// Where the path names the model, if it does.
    pub(crate) model: Option<Range<usize>>,
    /// Where the part begins that is the same on every host: after any prefix, project or deployment.
    pub(crate) call_start: usize,
    /// Whether only Azure has this path.
    pub(crate) is_azure: bool,
}

impl Route {
    /// Paths are matched from their end, because gateways and hosts put anything in front.
    pub(crate) fn parse(path: &str) -> Option<Self> {
        let path = path.split('?').next()?.trim_end_matches('/');
        Self::by_suffix(path).or_else(|| Self::by_verb(path))
    }

    fn by_suffix(path: &str) -> Option<Self> {
        let (prefix, operation) = [
            ("/chat/completions", Operation::Chat),
            ("/completions", Operation::Completions),
            ("/responses", Operation::Responses),
            ("/responses/compact", Operation::Responses),
            ("/embeddings", Operation::Embeddings),
            ("/v1/messages", Operation::Messages),
        ]
        .into_iter()
        .find_map(|(suffix, operation)| Some((path.strip_suffix(suffix)?, operation)))?;

        let deployment = prefix
            .rsplit_once('/')
            .filter(|(parent, _)| parent.ends_with("/openai/deployments"))
            .map(|(parent, _)| parent.len() + 1..prefix.len());
        Some(Self {
            operation,
            is_azure: deployment.is_some() || prefix == "/openai",
            model: deployment,
            call_start: prefix.len(),
        })
    }

    /// Google's form: `…/models/{model}:{verb}`.
    fn by_verb(path: &str) -> Option<Self> {
        let (parent, last) = path.rsplit_once('/')?;
        let (model, verb) = [":", "%3A", "%3a"]
            .into_iter()
            .find_map(|colon| last.rsplit_once(colon))?;
        let collection = parent.rsplit('/').next()?;
        if model.is_empty() || !matches!(collection, "models" | "tunedModels" | "endpoints") {
            return None;
        }

        let operation = match verb {
            "generateContent" => Operation::Generate,
            "streamGenerateContent" => Operation::StreamGenerate,
            "embedContent" => Operation::Embed,
            "batchEmbedContents" => Operation::BatchEmbed,
            "predict" if parent.ends_with("/publishers/google/models") => Operation::Predict,
            // Vertex serves Claude's token counting as if it were a model.
            "rawPredict" | "streamRawPredict"
                if parent.ends_with("/publishers/anthropic/models") && model != "count-tokens" =>
            {
                Operation::Messages
            }
            _ => return None,
        };
        let start = parent.len() + 1;
        let call_start = (parent.rfind("/publishers/")).or_else(|| parent.rfind('/'));
        Some(Self {
            operation,
            model: Some(start..start + model.len()),
            call_start: call_start.unwrap_or_default(),
            is_azure: false,
        })
    }
}
