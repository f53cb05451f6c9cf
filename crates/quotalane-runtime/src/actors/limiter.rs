//! Owns one model's meters, pacers and permits, and is the only actor that grants.
//!
//! It hears calls, offers from the dispatchers, and the ends of calls. It answers callers, tells
//! each dispatcher what became of its waiters, and tells the retry window of a 429. The decisions
//! are those of the core's [`Limiter`](quotalane_core::Limiter).

mod handler;
mod messages;
mod state;

pub(crate) use messages::{Message, Query, Settlement};
pub(super) use state::LimiterState;
