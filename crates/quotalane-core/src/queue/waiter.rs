//! A waiting call, and where it stands.

use std::sync::Arc;

use smol_str::SmolStr;

use super::shares::FlowId;
use crate::ledger::Topic;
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
    Permit { is_committed: bool },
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
        is_committed: bool,
    },
}

impl Siding {
    /// The least of the sidings that `tenant` can have under its own limits.
    pub(crate) fn first_of(tenant: Option<&SmolStr>) -> Self {
        let who = Who {
            tenant: tenant.cloned(),
            ..Who::default()
        };
        Self::OwnLimit { who, tpm: None }
    }

    pub(super) fn topic(&self) -> Topic {
        match self {
            Self::OwnLimit { who, .. } => Topic::Tenant(who.tenant.clone()),
            Self::Permit { key, .. } => Topic::Gate(key.clone()),
        }
    }

    pub(crate) fn is_own_limit_of(&self, tenant: Option<&SmolStr>) -> bool {
        matches!(self, Self::OwnLimit { who, .. } if who.tenant.as_ref() == tenant)
    }
}

impl Spot {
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

    pub(crate) fn siding(self, request: &Request) -> Option<Siding> {
        match self {
            Self::Line { .. } => None,
            Self::OwnLimit => Some(Siding::OwnLimit {
                who: request.who.clone(),
                tpm: request.tpm,
            }),
            Self::Permit { is_committed } => Some(Siding::Permit {
                is_committed,
                key: request.concurrency_key.clone(),
                own_limit: request.max_concurrency,
            }),
        }
    }

    /// When a request that waits here from `since` runs out of patience.
    pub(crate) fn expiry(self, request: &Request, since: Moment) -> Moment {
        let patience = request.patience;
        let left = if self.is_permit() {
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
    /// Also takes the time so far from its patience.
    pub(crate) fn move_to(&mut self, now: Moment, spot: Spot) {
        let patience = &mut self.request.patience;
        let left = match self.spot {
            Spot::Permit { .. } => &mut patience.for_permit,
            Spot::Line { .. } | Spot::OwnLimit => &mut patience.for_quota,
        };
        *left = left.saturating_sub(now.since(self.since));
        (self.spot, self.since) = (spot, now);
        self.expires = spot.expiry(&self.request, now);
    }
}
