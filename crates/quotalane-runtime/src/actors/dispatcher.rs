//! Owns one lane's fair queues and deadlines.
//!
//! It hears of new calls while others wait, of callers who leave, and what the limiter has decided.
//! It keeps the first few waiters of each queue on offer at the limiter. The decisions are those of
//! the core's [`Dispatcher`](quotalane_core::Dispatcher).

mod handler;
mod messages;
mod state;

pub(crate) use messages::Message;
pub(super) use state::DispatcherState;
