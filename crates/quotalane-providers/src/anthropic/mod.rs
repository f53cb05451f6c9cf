//! Anthropic's Messages API, also as Vertex serves it.

pub(crate) mod errors;
pub(crate) mod request;
pub(crate) mod tokens;
