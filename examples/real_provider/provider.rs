//! Speaks each provider's API. None of this is for the gate, which reads the requests as they are.

use anyhow::{Context, Result};
use reqwest_middleware::{ClientWithMiddleware, RequestBuilder};
use serde_json::{Value, json};

const MAX_OUTPUT_TOKENS: u32 = 64;

pub(crate) struct Provider {
    api: Api,
    key: String,
    pub(crate) model: String,
    pub(crate) base_url: String,
}

#[derive(Clone, Copy)]
enum Api {
    OpenAi,
    Anthropic,
    Gemini,
}

impl Provider {
    /// The first provider whose key is set.
    pub(crate) fn from_env(env: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let var = |name| env(name).filter(|value| !value.is_empty());
        let (api, key) = [
            (Api::OpenAi, "OPENAI_API_KEY"),
            (Api::Anthropic, "ANTHROPIC_API_KEY"),
            (Api::Gemini, "GEMINI_API_KEY"),
        ]
        .into_iter()
        .find_map(|(api, name)| Some((api, var(name)?)))
        .context("no key is set; set OPENAI_API_KEY, ANTHROPIC_API_KEY or GEMINI_API_KEY")?;

        let (model, base_url) = match api {
            Api::OpenAi => ("gpt-4o-mini", "https://api.openai.com"),
            Api::Anthropic => ("claude-haiku-4-5", "https://api.anthropic.com"),
            Api::Gemini => (
                "gemini-2.5-flash-lite",
                "https://generativelanguage.googleapis.com",
            ),
        };
        Ok(Self {
            api,
            key,
            model: var("LLM_MODEL").unwrap_or_else(|| model.to_owned()),
            base_url: var("LLM_BASE_URL").unwrap_or_else(|| base_url.to_owned()),
        })
    }

    pub(crate) fn request(&self, client: &ClientWithMiddleware, question: &str) -> RequestBuilder {
        let Self { key, model, .. } = self;
        let base_url = self.base_url.trim_end_matches('/');
        match self.api {
            Api::OpenAi => client
                .post(format!("{base_url}/v1/chat/completions"))
                .bearer_auth(key)
                .json(&json!({
                    "model": model,
                    "messages": [{ "role": "user", "content": question }],
                    "max_completion_tokens": MAX_OUTPUT_TOKENS,
                })),
            Api::Anthropic => client
                .post(format!("{base_url}/v1/messages"))
                .header("x-api-key", key)
                .header("anthropic-version", "2023-06-01")
                .json(&json!({
                    "model": model,
                    "messages": [{ "role": "user", "content": question }],
                    "max_tokens": MAX_OUTPUT_TOKENS,
                })),
            Api::Gemini => client
                .post(format!("{base_url}/v1beta/models/{model}:generateContent"))
                .header("x-goog-api-key", key)
                .json(&json!({
                    "contents": [{ "role": "user", "parts": [{ "text": question }] }],
                    "generationConfig": { "maxOutputTokens": MAX_OUTPUT_TOKENS },
                })),
        }
    }

    pub(crate) fn answer(&self, reply: &Value) -> Result<String> {
        let text = match self.api {
            Api::OpenAi => &reply["choices"][0]["message"]["content"],
            Api::Anthropic => &reply["content"][0]["text"],
            Api::Gemini => &reply["candidates"][0]["content"]["parts"][0]["text"],
        };
        let text = text
            .as_str()
            .with_context(|| format!("the reply has no text: {reply}"))?;
        Ok(text.trim().to_owned())
    }
}
