//! OpenAI's API, which Azure and many other hosts speak too.

pub(crate) mod errors;
pub(crate) mod request;
pub(crate) mod tokens;
