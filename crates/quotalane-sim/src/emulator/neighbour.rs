//! A second consumer of the same quota, which the caller cannot see.

use std::time::Duration;

use super::meter::{Meter, from_nanos};

const BITES_PER_WINDOW: u128 = 60;

/// Takes `appetite` from one meter in every window, in even bites.
///
/// It competes like any caller: a bite gets only what is free at that moment.
#[derive(Debug)]
pub(super) struct Neighbour {
    appetite: u64,
    next_bite: u128,
}

impl Neighbour {
    pub(super) fn new(appetite: u64) -> Self {
        Self {
            appetite,
            next_bite: 0,
        }
    }

    /// Takes the bites that fell due by `now`, so that no timer is needed.
    pub(super) fn catch_up(&mut self, meter: &mut Meter, now: Duration) {
        if self.appetite == 0 {
            return;
        }
        let window = meter.limit().per.as_nanos();
        let last_due = now.as_nanos() * BITES_PER_WINDOW / window;
        // Older bites have long since been given back, so a long silence costs no more to replay.
        let first = self
            .next_bite
            .max(last_due.saturating_sub(2 * BITES_PER_WINDOW));
        for bite in first..=last_due {
            meter.advance(from_nanos((bite * window).div_ceil(BITES_PER_WINDOW)));
            meter.charge(self.size_of(bite).min(meter.remaining()));
        }
        self.next_bite = last_due + 1;
    }

    /// Spreads the remainder, so that each window's bites add up to the appetite.
    fn size_of(&self, bite: u128) -> u64 {
        let eaten_before = |bite| u128::from(self.appetite) * bite / BITES_PER_WINDOW;
        let place = bite % BITES_PER_WINDOW;
        u64::try_from(eaten_before(place + 1) - eaten_before(place)).unwrap_or(self.appetite)
    }
}
