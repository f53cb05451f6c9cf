//! What a dispatcher hears.

use quotalane_core::{Ticket, Updates, Waiter};
use smol_str::SmolStr;
use tokio::sync::OwnedSemaphorePermit;

use crate::actors::supervisor::{self, Blame, Reply};

pub(crate) enum Message {
    /// A new call, with its room in the mailbox.
    Enqueue(Waiter, Option<OwnedSemaphorePermit>),
    /// A caller has left.
    Cancel(Ticket),
    /// From the limiter.
    Updates(Updates),
    /// How many calls of a tenant wait. The limiter has been offered all changes by the answer.
    Count(SmolStr, Reply<usize>),
}

impl supervisor::Message for Message {
    fn blame(&mut self, _deaths: u8) -> Blame {
        match self {
            Self::Enqueue(waiter, _) if waiter.blame() && waiter.is_waiting() => Blame::TryAgain,
            Self::Enqueue(..) => Blame::GiveUp,
            _ => Blame::NoCall,
        }
    }
}
