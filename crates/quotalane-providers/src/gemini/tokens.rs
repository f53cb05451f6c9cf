//! How Gemini counts and reports tokens.

use quotalane_core::{Tokens, Usage};

use crate::media::{Media, per_second};
use crate::model::Generation;
use crate::reply::Counts;

pub(crate) fn media(model: &str, media: Media) -> Tokens {
    // A name without a generation is an alias for a recent model.
    let is_before_3 = Generation::of(model).is_some_and(|generation| generation.0 < 3);
    match (media, is_before_3) {
        (Media::Image(size, _), true) => Tokens(258) * size.squares(768),
        (Media::Image(..), false) => Tokens(1_120),
        (Media::Pages(pages), true) => Tokens(258) * pages,
        (Media::Pages(pages), false) => Tokens(560) * pages,
        (Media::Audio(length), true) => per_second(length, 32),
        (Media::Audio(length), false) => per_second(length, 25),
        (Media::Video(length), true) => per_second(length, 263),
        // One frame a second, and the sound.
        (Media::Video(length), false) => per_second(length, 70 + 25),
        (Media::Text(tokens), _) => tokens,
    }
}

pub(crate) fn record(counts: &mut Counts, path: &[u8], count: Tokens) {
    match path {
        b".usageMetadata.promptTokenCount" => counts.input = count,
        b".usageMetadata.toolUsePromptTokenCount" => counts.extra_input = count,
        b".usageMetadata.cachedContentTokenCount" => counts.cached = count,
        b".usageMetadata.candidatesTokenCount" => counts.output = count,
        b".usageMetadata.thoughtsTokenCount" => counts.extra_output = count,
        b".usageMetadata.totalTokenCount" => counts.total = count,
        // Vertex counts each embedding by itself.
        b".predictions[].embeddings.statistics.token_count" => counts.input += count,
        _ => {}
    }
}

pub(crate) fn usage(counts: Counts) -> Usage {
    let output = counts.output + counts.extra_output;
    let input = match counts.input {
        Tokens(0) => counts.total - output,
        input => input + counts.extra_input,
    };
    Usage::new(input.0, output.0).cached_tokens(counts.cached.0)
}
