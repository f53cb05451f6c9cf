//! Tells the store's time from this process's.

use std::time::Duration;

use crate::Moment;
use crate::ledger::Precedence;

/// When the store is behind by less, the time here stands still until it has caught up.
const LARGEST_STALL: Duration = Duration::from_millis(5);

#[derive(Debug, Default)]
pub(super) struct StoreClock {
    /// How many nanoseconds the store is ahead.
    lead: i128,
    latest: Moment,
    /// The last time that the store itself told.
    pub(super) told: Moment,
}

impl StoreClock {
    /// The store read `told` between this process's `sent` and `received`.
    ///
    /// The lead moves only when it must, so that a moment keeps its translation. Says whether
    /// the store has fallen behind, as when another server has taken over.
    pub(super) fn observe(&mut self, told: Moment, [sent, received]: [Moment; 2]) -> bool {
        let lead_over = |own: Moment| i128::from(told.as_nanos()) - i128::from(own.as_nanos());
        if self.told == Moment::default() {
            (self.lead, self.latest) = (lead_over(received), told);
        }
        self.lead = self.lead.min(lead_over(sent)).max(lead_over(received));
        self.told = told;
        let now = self.to_store(received);
        let is_behind = now + LARGEST_STALL < self.latest;
        if is_behind {
            self.latest = now;
        }
        is_behind
    }

    /// The store's time at `now`. It goes back only when the store is found behind.
    pub(super) fn advance(&mut self, now: Moment) -> Moment {
        self.latest = self.latest.max(self.to_store(now));
        self.latest
    }

    pub(super) fn latest(&self) -> Moment {
        self.latest
    }

    pub(super) fn to_store(&self, own: Moment) -> Moment {
        shift(own, self.lead)
    }

    /// Whole microseconds, as the store compares them.
    pub(super) fn translate(&self, precedence: Precedence) -> Precedence {
        Precedence {
            since: self.to_store(precedence.since).round_up(1_000),
            ..precedence
        }
    }

    pub(super) fn to_own(&self, store: Moment) -> Moment {
        shift(store, -self.lead)
    }
}

/// The two ends of time stand for "always" and "never" on any clock.
fn shift(moment: Moment, nanos: i128) -> Moment {
    if moment == Moment::default() || moment == Moment::NEVER {
        return moment;
    }
    let shifted = (i128::from(moment.as_nanos()) + nanos).max(0);
    Moment::from_nanos(u64::try_from(shifted).unwrap_or(u64::MAX))
}
