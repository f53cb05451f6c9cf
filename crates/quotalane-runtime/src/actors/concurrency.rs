//! Owns a model's concurrency limit, and moves it by how its calls fare.

mod handler;
mod messages;
mod state;

pub(crate) use messages::Message;
pub(super) use state::ConcurrencyState;
