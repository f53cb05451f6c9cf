//! Exact counts for OpenAI's models.

use bpe_openai::{Tokenizer, cl100k_base, o200k_base};
use quotalane_core::Tokens;

use crate::json::unescape;
use crate::model::base_name;

/// Tokenizing runs on the caller's thread, so more text than this is only estimated.
const MAX_BYTES: usize = 512 * 1024;

pub(super) fn warm_up() {
    o200k_base();
    cl100k_base();
}

/// `None` if the model's encoding is unknown or the text is too long.
pub(crate) fn count_exactly(model: &str, texts: &[&[u8]]) -> Option<Tokens> {
    if texts.iter().map(|raw| raw.len()).sum::<usize>() > MAX_BYTES {
        return None;
    }
    let tokenizer = tokenizer(base_name(model))?;
    let count = |raw: &&[u8]| Tokens(tokenizer.count(&*unescape(raw)) as u64);
    Some(texts.iter().map(count).sum())
}

fn tokenizer(model: &str) -> Option<&'static Tokenizer> {
    let is_any = |families: &[&str]| families.iter().any(|family| model.starts_with(family));
    let is_reasoner = matches!(model.split(['-', ':']).next(), Some("o1" | "o3" | "o4"));
    if is_reasoner || is_any(&["gpt-4o", "gpt-4.", "gpt-5", "gpt-oss", "chatgpt-"]) {
        Some(o200k_base())
    } else if is_any(&["gpt-4", "gpt-3.5", "gpt-35"])
        || is_any(&["text-embedding-3", "text-embedding-ada"])
    {
        Some(cl100k_base())
    } else {
        None
    }
}
