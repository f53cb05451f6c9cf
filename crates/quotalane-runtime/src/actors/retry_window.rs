//! Owns the cooldowns of all models, and announces when each begins and ends.
//!
//! The limiter that meets a 429 stops granting by itself. This is for everyone else: subscribers,
//! and the limiters of the models that share its quota.

mod handler;
mod messages;
mod state;

pub(super) use messages::{Cooldown, Member, Message};
pub(super) use state::RetryWindowState;
