//! What adaptive concurrency hears.

use quotalane_core::Concurrency;

use crate::actors::supervisor::{self, Reply};

pub(crate) enum Message {
    Success,
    RateLimit,
    /// A reload has changed the policy.
    Configure(Option<Concurrency>),
    /// The limiter has been sent every change by the answer.
    CatchUp(Reply<()>),
}

impl supervisor::Message for Message {
    fn outlasts_outage(&self) -> bool {
        matches!(self, Self::Configure(_))
    }
}
