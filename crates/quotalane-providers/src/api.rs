//! The API families, and how each one counts tokens.

use quotalane_core::{TokenRule, TokensCounted};

/// A provider's wire protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Api {
    /// OpenAI, and hosts compatible with it.
    OpenAi,
    /// Azure OpenAI.
    Azure,
    /// Anthropic, also when served through Vertex.
    Anthropic,
    /// The Gemini API and Gemini on Vertex.
    Gemini,
}

impl Api {
    /// How this API charges `model` against a token limit. `host` tells compatible hosts apart.
    pub fn token_rule(self, host: Option<&str>, model: &str) -> TokenRule {
        let standard = TokenRule::default();
        match self {
            Self::OpenAi => TokenRule {
                counts_cached: host != Some("api.groq.com"),
                ..standard
            },
            Self::Azure => TokenRule {
                counted: TokensCounted::Reserved,
                ..standard
            },
            Self::Anthropic => TokenRule {
                counts_cached: model.contains("3-5-haiku"),
                reserves_output_cap: false,
                ..standard
            },
            Self::Gemini => TokenRule {
                counted: TokensCounted::Input,
                reserves_output_cap: false,
                ..standard
            },
        }
    }
}
