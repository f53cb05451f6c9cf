//! The three shapes of limit, in exact integer arithmetic.
//!
//! Time is the distance from the opening of the books, and never runs backwards.

use std::{collections::VecDeque, time::Duration};

use super::{Limit, Shape};

/// What one limit has spent, as of the last [`advance`](Self::advance).
#[derive(Debug)]
pub(super) struct Meter {
    limit: Limit,
    now: Duration,
    spent: Spent,
}

#[derive(Debug)]
enum Spent {
    Sliding(Log),
    FixedWindow(u64),
    /// Units times the window's nanoseconds, so that each nanosecond refills a whole number.
    TokenBucket(u128),
}

/// Every charge in the window. Each is at least 1, so the limit bounds the length.
#[derive(Debug, Default)]
struct Log {
    entries: VecDeque<Entry>,
    charged: u128,
    expired: u128,
}

#[derive(Debug)]
struct Entry {
    expires: Duration,
    /// All that was ever charged, up to and including this entry.
    running_total: u128,
}

impl Meter {
    /// The limit's amount and window must not be zero.
    pub(super) fn new(limit: Limit) -> Self {
        let spent = match limit.shape {
            Shape::Sliding => Spent::Sliding(Log::default()),
            Shape::FixedWindow => Spent::FixedWindow(0),
            Shape::TokenBucket => Spent::TokenBucket(0),
        };
        Self {
            limit,
            now: Duration::ZERO,
            spent,
        }
    }

    pub(super) fn limit(&self) -> Limit {
        self.limit
    }

    pub(super) fn advance(&mut self, now: Duration) {
        let window = self.limit.per.as_nanos();
        match &mut self.spent {
            Spent::Sliding(log) => {
                while let Some(entry) = log.entries.pop_front_if(|entry| entry.expires <= now) {
                    log.expired = entry.running_total;
                }
            }
            Spent::FixedWindow(used) => {
                if now.as_nanos() / window != self.now.as_nanos() / window {
                    *used = 0;
                }
            }
            Spent::TokenBucket(missing) => {
                let elapsed = now.saturating_sub(self.now).as_nanos();
                *missing = missing.saturating_sub(elapsed.saturating_mul(self.limit.amount.into()));
            }
        }
        self.now = now;
    }

    /// Charges `amount` whether or not it fits.
    pub(super) fn charge(&mut self, amount: u64) {
        if amount == 0 {
            return;
        }
        match &mut self.spent {
            Spent::Sliding(log) => {
                log.charged += u128::from(amount);
                log.entries.push_back(Entry {
                    expires: self.now.saturating_add(self.limit.per),
                    running_total: log.charged,
                });
            }
            Spent::FixedWindow(used) => *used = used.saturating_add(amount),
            Spent::TokenBucket(missing) => {
                let added = self.limit.per.as_nanos().saturating_mul(amount.into());
                *missing = missing.saturating_add(added);
            }
        }
    }

    /// Above the limit's amount when in debt.
    pub(super) fn used(&self) -> u64 {
        let used = match &self.spent {
            Spent::Sliding(log) => log.charged - log.expired,
            Spent::FixedWindow(used) => u128::from(*used),
            Spent::TokenBucket(missing) => missing.div_ceil(self.limit.per.as_nanos()),
        };
        u64::try_from(used).unwrap_or(u64::MAX)
    }

    pub(super) fn remaining(&self) -> u64 {
        self.limit.amount.saturating_sub(self.used())
    }

    /// How long until no more than `target` is in use, if nothing else is charged.
    pub(super) fn wait_until_used(&self, target: u64) -> Duration {
        if self.used() <= target {
            return Duration::ZERO;
        }
        let window = self.limit.per.as_nanos();
        match &self.spent {
            Spent::Sliding(log) => {
                let must_expire = log.charged - u128::from(target);
                let last = log
                    .entries
                    .partition_point(|entry| entry.running_total < must_expire);
                log.entries.get(last).map_or(self.limit.per, |entry| {
                    entry.expires.saturating_sub(self.now)
                })
            }
            Spent::FixedWindow(_) => from_nanos(window - self.now.as_nanos() % window),
            Spent::TokenBucket(missing) => {
                let excess = missing.saturating_sub(window.saturating_mul(target.into()));
                from_nanos(excess.div_ceil(self.limit.amount.into()))
            }
        }
    }
}

pub(super) fn from_nanos(nanos: u128) -> Duration {
    Duration::from_nanos_u128(nanos.min(Duration::MAX.as_nanos()))
}
