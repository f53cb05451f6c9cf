//! What each provider's API means for a quota. No I/O; time is an argument.

mod api;

pub use api::Api;
