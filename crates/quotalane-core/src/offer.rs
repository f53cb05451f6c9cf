//! What a lane's dispatcher and its model's limiter tell each other.
//!
//! The dispatcher has the waiters, and [offers](Offer) the first few of each queue. The limiter
//! decides, and sends numbered [updates](Updates). Neither waits for the other: an offer says how
//! many updates its sender had heard, so the limiter knows which parts of it are out of date.

use smol_str::SmolStr;

use crate::ledger::Topic;
use crate::{Cost, LaneId, Moment, Reason, Request, Waiter, Who};

/// The most that either does in one step, so that a new call is heard between two.
pub(crate) const BATCH: usize = 256;

/// Tokens that a tenant was served, for its weight.
pub(crate) type Service = i128;

/// Where in its lane a call waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Position {
    /// For the lane's shared quota.
    Line { is_committed: bool },
    /// For its tenant's quota, or under its own token limit.
    OwnLimit,
    /// For a permit at its gate.
    Permit { is_committed: bool },
}

/// The calls of one lane that wait for the same thing.
///
/// Those that wait for the lane's shared quota stand in a *line*: one for calls within their
/// tenant's commitment, and one for all others. A call that waits for something of its own is
/// *parked* in another queue, so that it blocks nobody, and keeps its ticket for when it returns.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum QueueKey {
    Line {
        is_committed: bool,
    },
    OwnLimit {
        who: Who,
        tpm: Option<u64>,
    },
    Permit {
        key: Option<SmolStr>,
        own_limit: Option<u32>,
        is_committed: bool,
    },
}

/// From a dispatcher to its limiter.
#[derive(Debug)]
pub struct Offer {
    pub(crate) lane: LaneId,
    /// The number of the last update that it reflects.
    pub(crate) heard: u64,
    pub(crate) waiting: usize,
    /// It replaces all earlier offers, and not only those of its queues.
    pub(crate) is_whole: bool,
    /// The queues that have changed.
    pub(crate) fronts: Vec<(QueueKey, OfferedFront)>,
    /// Waiters to look at again, wherever they stand.
    pub(crate) reviews: Vec<Offered>,
    /// They have left their queues. Those whose time ran out still need to be told why.
    pub(crate) departed: Vec<(Waiter, Ahead)>,
    pub(crate) arrived: Vec<(Waiter, Ahead)>,
    /// More reviews or departures follow an [`Update::Continue`].
    pub(crate) is_cut_short: bool,
}

/// The first waiters of one queue, in order.
#[derive(Debug, Default)]
pub(crate) struct OfferedFront {
    pub(crate) waiters: Vec<Offered>,
    pub(crate) has_more: bool,
}

/// A waiter, and where its dispatcher has it.
#[derive(Clone, Debug)]
pub(crate) struct Offered {
    pub(crate) waiter: Waiter,
    pub(crate) position: Position,
    pub(crate) cost: Cost,
    /// What its tenant will have been served when its turn comes, if that is known.
    pub(crate) turn: Option<Service>,
    pub(crate) expires: Moment,
}

/// What stands before a call in its lane.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ahead {
    /// Of those that are certain to go before it, which are its own tenant's: in the ordinary line,
    /// and in the committed one.
    pub(crate) cost: [Cost; 2],
    /// What its tenant has been served, unless older calls of that tenant are in line.
    pub(crate) turn: Option<Service>,
}

/// From a limiter to one of its dispatchers.
#[derive(Debug)]
pub struct Updates {
    /// The number of the last in the list.
    pub(crate) last: u64,
    pub(crate) list: Vec<Update>,
}

#[derive(Debug)]
pub(crate) enum Update {
    /// The call joins a queue, moves to another, or has a new price.
    Placed(Waiter, Placement),
    /// It has been granted or refused there.
    Left(Waiter, Position),
    /// A grant counts against its tenant's share.
    Served {
        waiter: Waiter,
        cost: Cost,
        weight: u32,
        /// It was first in the ordinary line, or would have been.
        is_in_turn: bool,
    },
    /// A call that was served has ended.
    Corrected {
        waiter: Waiter,
        /// The number of that update.
        served: u64,
        /// Beyond what it had reserved.
        tokens: i128,
    },
    /// No call goes before then.
    CoolingDown(Moment),
    /// The policy has changed.
    ReviewAll,
    /// The limiter has forgotten what was offered.
    OfferAll,
    /// Some actor of the model is past its restart limit, so no call is to wait.
    Clear,
    Continue,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub(crate) position: Position,
    pub(crate) cost: Cost,
    pub(crate) weight: u32,
    /// When it comes within its tenant's commitment.
    pub(crate) committed_from: Moment,
    pub(crate) has_commitments: bool,
    /// For a call that is new to the lane.
    pub(crate) arrival: Option<Arrival>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub(crate) reason: Reason,
    pub(crate) retry_at: Moment,
    pub(crate) max_queue: usize,
}

impl Updates {
    /// Whether there is nothing to send.
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }
}

impl Position {
    pub(crate) fn is_permit(self) -> bool {
        matches!(self, Self::Permit { .. })
    }

    /// Whether a call here is within its tenant's commitment.
    pub(crate) fn is_committed(self) -> bool {
        matches!(
            self,
            Self::Line { is_committed: true } | Self::Permit { is_committed: true }
        )
    }

    pub(crate) fn queue(self, request: &Request) -> QueueKey {
        match self {
            Self::Line { is_committed } => QueueKey::Line { is_committed },
            Self::OwnLimit => QueueKey::OwnLimit {
                who: request.who.clone(),
                tpm: request.own().tpm,
            },
            Self::Permit { is_committed } => QueueKey::Permit {
                is_committed,
                key: request.gate().cloned(),
                own_limit: request.own().max_concurrency,
            },
        }
    }
}

impl QueueKey {
    /// The least of the queues that `tenant` can have under its own limits.
    pub(crate) fn first_of(tenant: Option<&SmolStr>) -> Self {
        let who = Who {
            tenant: tenant.cloned(),
            ..Who::default()
        };
        Self::OwnLimit { who, tpm: None }
    }

    /// The least of the queues at the gate of `key`: that of ordinary calls.
    pub(crate) fn first_at(key: Option<&SmolStr>) -> Self {
        Self::Permit {
            key: key.cloned(),
            own_limit: None,
            is_committed: false,
        }
    }

    pub(crate) fn is_own_limit_of(&self, tenant: Option<&SmolStr>) -> bool {
        matches!(self, Self::OwnLimit { who, .. } if who.tenant.as_ref() == tenant)
    }

    pub(crate) fn is_committed(&self) -> bool {
        matches!(self, Self::Line { is_committed } | Self::Permit { is_committed, .. } if *is_committed)
    }

    /// What a parked queue waits to hear of. `None` for a line.
    pub(crate) fn topic(&self) -> Option<Topic> {
        match self {
            Self::Line { .. } => None,
            Self::OwnLimit { who, .. } => Some(Topic::Tenant(who.tenant.clone())),
            Self::Permit { key, .. } => Some(Topic::Gate(key.clone())),
        }
    }
}

/// A tenant's calls go by ticket, and tenants by what they have been served.
pub(crate) fn goes_before(request: &Request, turn: Option<Service>, other: &Offered) -> bool {
    let (own, theirs) = (request.ticket, other.waiter.ticket);
    if request.who.tenant == other.waiter.who.tenant {
        return own < theirs;
    }
    (turn.zip(other.turn)).is_some_and(|turns| (turns.0, own) < (turns.1, theirs))
}
