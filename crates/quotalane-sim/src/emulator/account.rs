//! One model's limits, which a call passes together or not at all.

use std::time::Duration;

use super::{Charge, Limit, meter::Meter, neighbour::Neighbour};
use crate::Share;

/// Why the books turned a call down. Nothing was charged for it.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The call fits later.
    #[error("{requested} more with {used} used exceeds {limit}; retry in {retry_after:?}")]
    RateLimited {
        /// Of the limits that were hit, the last to make room.
        limit: Limit,
        /// How much of it is in use.
        used: u64,
        /// How much of it the call needs.
        requested: u64,
        /// The shortest wait after which the call passes, if nobody else is charged meanwhile.
        retry_after: Duration,
    },
    /// The call never fits.
    #[error("a call of {requested} can never fit {limit}")]
    TooLarge {
        /// The limit that is too small.
        limit: Limit,
        /// How much of it the call needs.
        requested: u64,
    },
    /// The books hold as many unlisted models as they can.
    #[error("too many distinct models; list this one in the emulator's config")]
    TooManyModels,
}

/// How much of a limit is left.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Level {
    /// The limit.
    pub limit: Limit,
    /// What could be charged right now, but for a hidden slice.
    pub remaining: u64,
    /// How long until all of it is back.
    pub full_in: Duration,
}

#[derive(Debug)]
pub(super) struct Account {
    meters: Vec<(Meter, Neighbour)>,
}

impl Account {
    pub(super) fn new(limits: &[Limit], unseen_share: Share) -> Self {
        let open = |it: &Limit| (Meter::new(*it), Neighbour::new(unseen_share.of(it.amount)));
        let meters = limits.iter().map(open).collect();
        Self { meters }
    }

    pub(super) fn advance(&mut self, now: Duration) {
        for (meter, neighbour) in &mut self.meters {
            neighbour.catch_up(meter, now);
            meter.advance(now);
        }
    }

    pub(super) fn check(&self, charge: Charge) -> Result<(), Refusal> {
        let mut verdict = Ok(());
        let mut longest = Duration::ZERO;
        for (meter, _) in &self.meters {
            let limit = meter.limit();
            let requested = charge.of(limit.unit);
            if requested > limit.amount {
                return Err(Refusal::TooLarge { limit, requested });
            }
            let retry_after = meter.wait_for(requested);
            if retry_after > longest {
                longest = retry_after;
                verdict = Err(Refusal::RateLimited {
                    limit,
                    used: meter.used().saturating_add(limit.amount - limit.capacity()),
                    requested,
                    retry_after,
                });
            }
        }
        verdict
    }

    pub(super) fn charge(&mut self, charge: Charge) {
        for (meter, _) in &mut self.meters {
            meter.charge(charge.of(meter.limit().unit));
        }
    }

    pub(super) fn refund(&mut self, charged_at: Duration, charge: Charge) {
        for (meter, _) in &mut self.meters {
            meter.refund(charged_at, charge.of(meter.limit().unit));
        }
    }

    pub(super) fn unseen_served(&self) -> Option<f64> {
        let neighbours = self.meters.iter().map(|(_, neighbour)| neighbour);
        neighbours.filter_map(Neighbour::served).reduce(f64::min)
    }

    pub(super) fn levels(&self) -> Vec<Level> {
        let level = |(meter, _): &(Meter, _)| Level {
            limit: meter.limit(),
            remaining: meter.remaining(),
            full_in: meter.wait_until_used(0),
        };
        self.meters.iter().map(level).collect()
    }
}
