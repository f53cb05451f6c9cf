//! The Gemini API, and Gemini on Vertex.

pub(crate) mod errors;
pub(crate) mod quotas;
pub(crate) mod request;
pub(crate) mod tokens;
