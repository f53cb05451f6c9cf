//! When a supervisor starts a dead actor again.

use std::time::Duration;

use crate::Moment;

/// Deaths in a row that are restarted without callers noticing.
const RESTART_LIMIT: u32 = 10;
/// An actor that has lived this long starts with a clean record.
const HOLDS_AFTER: Duration = Duration::from_secs(1);
const FIRST_OUTAGE: Duration = Duration::from_secs(1);
const MAX_OUTAGE: Duration = Duration::from_secs(60);

/// When to start an actor that has died.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restart {
    /// The moment to start it.
    pub at: Moment,
    /// It is past the restart limit, so its callers get an error until then.
    pub is_outage: bool,
}

/// One actor's recent deaths.
#[derive(Clone, Copy, Debug, Default)]
pub struct RestartRecord {
    deaths: u32,
    next_start: Moment,
}

impl RestartRecord {
    /// The actor is not to be started before this.
    pub fn next_start(self) -> Moment {
        self.next_start
    }

    /// Deaths since the last restart that held.
    pub fn deaths(self) -> u32 {
        self.deaths
    }

    /// Up to the limit it is at once, since a model grants nothing while its limiter is down.
    pub fn on_death(&mut self, now: Moment) -> Restart {
        if now.since(self.next_start) >= HOLDS_AFTER {
            self.deaths = 0;
        }
        self.deaths = self.deaths.saturating_add(1);
        let doubled = |first: Duration, times| first.saturating_mul(2_u32.saturating_pow(times));
        let delay = match self.deaths {
            ..=RESTART_LIMIT => Duration::ZERO,
            deaths => doubled(FIRST_OUTAGE, deaths - RESTART_LIMIT - 1).min(MAX_OUTAGE),
        };
        self.next_start = now + delay;
        Restart {
            at: self.next_start,
            is_outage: self.deaths > RESTART_LIMIT,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deaths_in_a_row_become_ever_longer_outages() {
        let mut record = RestartRecord::default();
        let delays: [_; 13] = std::array::from_fn(|_| {
            let now = record.next_start();
            let restart = record.on_death(now);
            (restart.at.since(now).as_millis(), restart.is_outage)
        });

        assert_eq!(delays[..10], [(0, false); 10]);
        assert_eq!(delays[10..], [(1_000, true), (2_000, true), (4_000, true)]);
    }

    #[test]
    fn a_restart_that_holds_clears_the_record() {
        let mut record = RestartRecord::default();
        while !record.on_death(record.next_start()).is_outage {}

        let later = record.next_start() + HOLDS_AFTER;
        let at_once = Restart {
            at: later,
            is_outage: false,
        };
        assert_eq!(record.on_death(later), at_once);
    }
}
