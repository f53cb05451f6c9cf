//! How OpenAI counts and reports tokens.

use quotalane_core::{Tokens, Usage};

use crate::media::{Detail, Media, Size, per_second};
use crate::model::Generation;
use crate::reply::Counts;

/// OpenAI publishes no figure. This allows for a page's text and a picture of it.
const PER_PAGE: Tokens = Tokens(1_500);
const AUDIO_PER_SECOND: u64 = 10;
/// Only compatible hosts take video, each at its own rate. This is about a small frame a second.
const VIDEO_PER_SECOND: u64 = 256;

pub(crate) fn media(model: &str, media: Media) -> Tokens {
    match media {
        Media::Image(size, detail) => image(model, size, detail),
        Media::Pages(pages) => PER_PAGE * pages,
        Media::Audio(length) => per_second(length, AUDIO_PER_SECOND),
        Media::Video(length) => per_second(length, VIDEO_PER_SECOND),
        Media::Text(tokens) => tokens,
    }
}

fn image(model: &str, size: Size, detail: Detail) -> Tokens {
    let generation = Generation::of(model).filter(|_| model.starts_with("gpt-"));
    let has_small_sizes = generation >= Some(Generation(4, 1)) && !model.starts_with("gpt-4o");
    let patches = |cap: u64| Tokens(size.squares(32).min(cap));
    match generation {
        _ if model.starts_with("gpt-4o-mini") => tiles(size, detail, 2_833, 5_667),
        _ if model.starts_with("gpt-4o") => tiles(size, detail, 85, 170),
        _ if model.starts_with("o4-mini") => patches(1_536).scaled(1.72),
        _ if model.starts_with("o1") || model.starts_with("o3") => tiles(size, detail, 75, 150),
        _ if has_small_sizes && model.contains("-mini") => patches(1_536).scaled(1.62),
        _ if has_small_sizes && model.contains("-nano") => patches(1_536).scaled(2.46),
        Some(Generation(5, 0 | 1)) => tiles(size, detail, 70, 140),
        Some(Generation(5, 2 | 3)) => patches(1_536),
        Some(generation @ Generation(5..=9, _)) => patches(match (detail, generation) {
            (Detail::Low, _) => 256,
            (Detail::High, _) | (Detail::Auto, Generation(5, 4)) => 2_500,
            (_, Generation(5, 4 | 5)) => 10_000,
            _ => u64::MAX,
        }),
        _ => tiles(size, detail, 85, 170),
    }
}

fn tiles(size: Size, detail: Detail, base: u64, per_tile: u64) -> Tokens {
    if detail == Detail::Low {
        return Tokens(base);
    }
    let size = size.shrunk(size.width.max(size.height), 2_048);
    let size = size.shrunk(size.width.min(size.height), 768);
    Tokens(base) + Tokens(per_tile) * size.squares(512)
}

/// Chat and Responses have different names for the same counts.
pub(crate) fn record(counts: &mut Counts, path: &[u8], count: Tokens) {
    let field = match path {
        b".usage.prompt_tokens" | b".usage.input_tokens" => &mut counts.input,
        b".usage.completion_tokens" | b".usage.output_tokens" => &mut counts.output,
        b".usage.total_tokens" => &mut counts.total,
        b".usage.prompt_tokens_details.cached_tokens"
        | b".usage.input_tokens_details.cached_tokens" => &mut counts.cached,
        _ => return,
    };
    *field = count;
}

pub(crate) fn usage(counts: Counts) -> Usage {
    let input = match counts.input {
        Tokens(0) => counts.total - counts.output,
        input => input,
    };
    // Some compatible hosts count reasoning in the total alone.
    let output = counts.output.max(counts.total - input);
    Usage::new(input.0, output.0).cached_tokens(counts.cached.0)
}
