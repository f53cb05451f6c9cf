//! Holds a model's calls after a 429, then lets them out one by one.

use std::time::Duration;

use fastrand::Rng;
use smol_str::SmolStr;

use crate::ledger::KeptCooldown;
use crate::{Backoff, Blocked, FailureKind, Moment, Reason, RetryPolicy};

/// The first call goes within this part of the backoff's spread; the rest is for those behind it.
const FIRST_RELEASE: f64 = 0.8;

/// What a 429 said, and which attempt of its call met it.
#[derive(Debug)]
pub(crate) struct Throttled {
    pub(crate) retry_after: Option<Duration>,
    pub(crate) quota_metric: Option<SmolStr>,
    pub(crate) attempt: u32,
}

#[derive(Debug)]
pub(crate) struct Cooldown {
    rng: Rng,
    /// When the first call may go. It only ever moves later.
    opens: Moment,
    /// When the last waiter may go.
    fully_open: Moment,
    next_waiter: Moment,
    /// Cooldowns in a row without a success between them.
    streak: u32,
    quota_metric: Option<SmolStr>,
}

impl Cooldown {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            opens: Moment::default(),
            fully_open: Moment::default(),
            next_waiter: Moment::default(),
            streak: 0,
            quota_metric: None,
        }
    }

    /// Takes in a 429 for a call that was granted at `granted`. Returns the new end, if it moved.
    pub(crate) fn on_rate_limit(
        &mut self,
        now: Moment,
        granted: Moment,
        policy: &RetryPolicy,
        report: Throttled,
    ) -> Option<Moment> {
        if self.is_news(granted) {
            self.streak = self.streak.saturating_add(1);
        }
        let failures = self.streak.max(report.attempt);
        let backoff = Backoff::after(
            policy,
            FailureKind::RateLimited,
            report.retry_after,
            failures,
        );
        let earliest = now + backoff.earliest;
        if earliest <= self.opens {
            return None;
        }
        self.opens = earliest + backoff.spread.mul_f64(FIRST_RELEASE * self.rng.f64());
        // A short hint must not let out at once all whom a long one was releasing.
        self.fully_open = self.fully_open.max(earliest + backoff.spread);
        self.next_waiter = self.opens;
        self.quota_metric = report.quota_metric;
        Some(self.opens)
    }

    /// Calls that were in flight together report one and the same shortage.
    pub(crate) fn is_news(&self, granted: Moment) -> bool {
        granted >= self.opens
    }

    /// Takes on another model's cooldown.
    pub(crate) fn join(&mut self, until: Moment, quota_metric: Option<SmolStr>) {
        if until > self.opens {
            (self.opens, self.quota_metric) = (until, quota_metric);
            self.next_waiter = self.next_waiter.max(until);
            self.fully_open = self.fully_open.max(until);
        }
    }

    /// Takes on another process's cooldown. Each replica ends it at a time of its own, or all would
    /// come at once. Returns the new end, if it moved.
    pub(crate) fn join_kept(
        &mut self,
        now: Moment,
        policy: &RetryPolicy,
        kept: KeptCooldown,
    ) -> Option<Moment> {
        let left = kept.until.since(now);
        if left.is_zero() || kept.until <= self.opens {
            return None;
        }
        let report = Throttled {
            retry_after: Some(left),
            quota_metric: kept.quota_metric,
            attempt: 0,
        };
        self.on_rate_limit(now, Moment::default(), policy, report)
    }

    pub(crate) fn on_success(&mut self, granted: Moment) {
        if self.is_news(granted) {
            self.streak = 0;
        }
    }

    /// Spaces the `waiting` calls that are left at random over the rest of the release.
    pub(crate) fn on_grant(&mut self, now: Moment, waiting: usize) {
        if now < self.fully_open && waiting > 0 {
            let left = self.fully_open.since(now);
            let gap = left.mul_f64(2.0 * self.rng.f64() / (waiting + 1) as f64);
            // Counting from the last turn, not from now, keeps a late timer from adding up.
            self.next_waiter = (self.next_waiter + gap).min(self.fully_open);
        }
    }

    /// When the first call may go, if that is after `now`, and the provider's name for the quota.
    pub(crate) fn opens_after(&self, now: Moment) -> Option<(Moment, Option<SmolStr>)> {
        (now < self.opens).then(|| (self.opens, self.quota_metric.clone()))
    }

    /// When the next call may go.
    pub(crate) fn ends(&self) -> Moment {
        self.next_waiter
    }

    pub(crate) fn blocks(&self, now: Moment) -> Option<Blocked> {
        (now < self.next_waiter).then(|| Blocked {
            quota_metric: self.quota_metric.clone(),
            ..Blocked::until(Reason::CoolingDown, self.next_waiter)
        })
    }
}
