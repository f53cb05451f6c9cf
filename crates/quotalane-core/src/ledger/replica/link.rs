//! How a replica stands with its store.

use std::time::Duration;

use super::{Batch, Census, Epoch, OnFailure};
use crate::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Online,
    /// The store is out of reach. Charges from `since` on are made here.
    Alone {
        since: Moment,
    },
    /// The store decides again, but may not know yet what other replicas spent alone. So this one
    /// keeps to its share as well, until all have reported or it has waited long enough.
    Rejoining {
        since: Moment,
        /// How many of the meters that are due hold what this replica has to report.
        backlog: usize,
        /// When it had reported all.
        reported: Moment,
    },
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) on_failure: OnFailure,
    pub(super) lease: Duration,
    pub(super) phase: Phase,
    /// It stays as it is from an outage until all replicas are back.
    pub(super) census: Census,
    pub(super) epoch: Epoch,
    pub(super) sequence: u64,
    pub(super) acknowledged: u64,
    pub(super) cooldowns_known: Moment,
    /// The batch that was out when the store was lost.
    pub(super) in_doubt: Option<Batch>,
    /// On this process's clock, as are the times after it.
    pub(super) next_beat: Moment,
    pub(super) lingering_since: Option<Moment>,
    pub(super) last_sent: Moment,
}

impl Link {
    pub(super) fn new(on_failure: OnFailure, lease: Duration) -> Self {
        Self {
            on_failure,
            lease,
            phase: Phase::Alone {
                since: Moment::default(),
            },
            census: Census::ALONE,
            epoch: Epoch::default(),
            sequence: 0,
            acknowledged: 0,
            cooldowns_known: Moment::default(),
            in_doubt: None,
            next_beat: Moment::default(),
            lingering_since: None,
            last_sent: Moment::default(),
        }
    }

    pub(super) fn is_alone(&self) -> bool {
        matches!(self.phase, Phase::Alone { .. })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_alone() && self.on_failure == OnFailure::Closed
    }

    /// Among whom the limits are divided now, if they are.
    pub(super) fn share(&self) -> Option<Census> {
        (self.phase != Phase::Online && self.on_failure != OnFailure::Open).then_some(self.census)
    }

    /// For how many replicas a charge counts that is made alone.
    pub(super) fn scale(&self) -> Census {
        self.share().unwrap_or(Census::ALONE)
    }
}
