//! A waiting call, and where it stands.

use std::sync::Arc;

use smol_str::SmolStr;

use super::shares::FlowId;
use crate::tenant::Account;
use crate::{Moment, Request, Who};

/// Where in its lane a call waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spot {
    /// For the lane's shared quota.
    Line { is_committed: bool },
    /// For its tenant's quota, or under its own token limit.
    OwnLimit,
    /// For a permit at its gate.
    Permit,
}

/// The calls that wait for the same thing of their own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Siding {
    OwnLimit {
        who: Who,
        tpm: Option<u64>,
    },
    Permit {
        key: Option<SmolStr>,
        own_limit: Option<u32>,
    },
}

impl Spot {
    pub(crate) fn siding(self, request: &Request) -> Option<Siding> {
        match self {
            Self::Line { .. } => None,
            Self::OwnLimit => Some(Siding::OwnLimit {
                who: request.who.clone(),
                tpm: request.tpm,
            }),
            Self::Permit => Some(Siding::Permit {
                key: request.concurrency_key.clone(),
                own_limit: request.max_concurrency,
            }),
        }
    }

    /// When a request that waits here from `since` runs out of patience.
    pub(crate) fn expiry(self, request: &Request, since: Moment) -> Moment {
        let patience = request.patience;
        let left = if self == Self::Permit {
            patience.for_permit
        } else {
            patience.for_quota
        };
        patience.deadline.min(since + left)
    }
}

#[derive(Debug)]
pub(crate) struct Waiter<W> {
    pub(crate) request: Request,
    pub(crate) account: Option<Arc<Account>>,
    pub(crate) reply: W,
    pub(crate) spot: Spot,
    pub(crate) flow: FlowId,
    /// When it came to its present spot.
    pub(super) since: Moment,
    pub(super) expires: Moment,
}

impl<W> Waiter<W> {
    pub(super) fn move_to(&mut self, now: Moment, spot: Spot) {
        let patience = &mut self.request.patience;
        let left = match self.spot {
            Spot::Permit => &mut patience.for_permit,
            Spot::Line { .. } | Spot::OwnLimit => &mut patience.for_quota,
        };
        *left = left.saturating_sub(now.since(self.since));
        (self.spot, self.since) = (spot, now);
        self.expires = spot.expiry(&self.request, now);
    }
}
