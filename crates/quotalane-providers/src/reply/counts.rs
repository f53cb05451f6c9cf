//! How each API reports its usage.

use quotalane_core::{Tokens, Usage};

use crate::route::Dialect::{self, Anthropic, Gemini, OpenAi};

/// A reply's counts as its API defines them. Streams repeat them, so the latest of each stands.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    input: Tokens,
    /// Input that the API reports apart from `input`.
    extra_input: Tokens,
    cached: Tokens,
    output: Tokens,
    /// Output that the API reports apart from `output`.
    extra_output: Tokens,
    total: Tokens,
}

impl Counts {
    /// OpenAI's Chat and Responses have different names for the same counts.
    pub(super) fn record(&mut self, dialect: Dialect, path: &[u8], count: Tokens) {
        match (dialect, path) {
            (OpenAi, b".usage.prompt_tokens")
            | (OpenAi | Anthropic, b".usage.input_tokens")
            | (Gemini, b".usageMetadata.promptTokenCount") => self.input = count,
            (Anthropic, b".usage.cache_creation_input_tokens")
            | (Gemini, b".usageMetadata.toolUsePromptTokenCount") => self.extra_input = count,
            (
                OpenAi,
                b".usage.prompt_tokens_details.cached_tokens"
                | b".usage.input_tokens_details.cached_tokens",
            )
            | (Anthropic, b".usage.cache_read_input_tokens")
            | (Gemini, b".usageMetadata.cachedContentTokenCount") => self.cached = count,
            (OpenAi, b".usage.completion_tokens")
            | (OpenAi | Anthropic, b".usage.output_tokens")
            | (Gemini, b".usageMetadata.candidatesTokenCount") => self.output = count,
            (Gemini, b".usageMetadata.thoughtsTokenCount") => self.extra_output = count,
            (OpenAi, b".usage.total_tokens") | (Gemini, b".usageMetadata.totalTokenCount") => {
                self.total = count
            }
            // Vertex counts each embedding by itself.
            (Gemini, b".predictions[].embeddings.statistics.token_count") => self.input += count,
            _ => {}
        }
    }

    pub(super) fn usage(self, dialect: Dialect) -> Usage {
        let mut output = self.output + self.extra_output;
        let input = match (dialect, self.input) {
            // Its `input_tokens` leaves out what was written to the cache and read from it.
            (Anthropic, input) => input + self.extra_input + self.cached,
            (_, Tokens(0)) => self.total - output,
            (_, input) => input + self.extra_input,
        };
        // Some compatible hosts count reasoning in the total alone.
        if dialect == OpenAi {
            output = output.max(self.total - input);
        }
        Usage::new(input.0, output.0).cached_tokens(self.cached.0)
    }
}
