//! How Anthropic counts and reports tokens.

use quotalane_core::{Tokens, Usage};

use crate::media::{Media, Size};
use crate::model::Generation;
use crate::reply::Counts;

/// The low end of the published range, since too high an estimate can refuse a request for good.
const PAGE_TEXT: Tokens = Tokens(1_500);

/// From 4.7 on, text makes more tokens and images may be larger.
fn is_recent(model: &str) -> bool {
    Generation::of(model).is_some_and(|generation| generation >= Generation(4, 7))
}

pub(crate) fn text(model: &str, estimate: Tokens) -> Tokens {
    estimate.scaled(if is_recent(model) { 1.3 } else { 1.0 })
}

pub(crate) fn media(model: &str, media: Media) -> Tokens {
    let cap = if is_recent(model) { 4_784 } else { 1_568 };
    let image = |size: Size| Tokens(size.squares(28).min(cap));
    match media {
        Media::Image(size, _) => image(size),
        Media::Pages(pages) => (PAGE_TEXT + image(Size::ASSUMED)) * pages,
        Media::Text(tokens) => tokens,
        // Claude takes no recordings.
        Media::Audio(_) | Media::Video(_) => Tokens(0),
    }
}

pub(crate) fn record(counts: &mut Counts, path: &[u8], count: Tokens) {
    let field = match path {
        b".usage.input_tokens" => &mut counts.input,
        b".usage.cache_creation_input_tokens" => &mut counts.extra_input,
        b".usage.cache_read_input_tokens" => &mut counts.cached,
        b".usage.output_tokens" => &mut counts.output,
        _ => return,
    };
    *field = count;
}

/// Anthropic's `input_tokens` leaves out what was written to the cache and read from it.
pub(crate) fn usage(counts: Counts) -> Usage {
    let input = counts.input + counts.extra_input + counts.cached;
    Usage::new(input.0, counts.output.0).cached_tokens(counts.cached.0)
}
