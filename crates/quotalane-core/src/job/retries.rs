//! When a job that failed is tried again. Nobody is waiting, so it is far more patient than a call.

use std::time::Duration;

use crate::backoff::MAX_HINT;
use crate::{Failure, FailureKind};

/// When and how often a job is tried again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobRetries {
    /// Attempts in all, the first included.
    pub max_attempts: u32,
    /// The first wait after a rate limit. It doubles each time.
    pub base_backoff: Duration,
    /// Where that doubling stops.
    pub max_backoff: Duration,
    /// The wait after an overload or a failed connection, times the attempt's number.
    pub overload_backoff: Duration,
    /// The most that is added to that at random.
    pub jitter: Duration,
}

impl Default for JobRetries {
    fn default() -> Self {
        Self {
            max_attempts: 5,
            base_backoff: Duration::from_mins(1),
            max_backoff: Duration::from_mins(10),
            overload_backoff: Duration::from_secs(30),
            jitter: Duration::from_secs(10),
        }
    }
}

impl JobRetries {
    /// The wait after attempt number `attempt` met `failure`, or `None` if it was the last.
    /// `chance` is from 0 to 1. A longer hint is waited out, as for a daily quota's reset.
    pub fn after(&self, failure: &Failure, attempt: u32, chance: f64) -> Option<Duration> {
        let scheduled = match failure.kind {
            FailureKind::Permanent => return None,
            FailureKind::RateLimited => {
                let doublings = 2_u32.saturating_pow(attempt.saturating_sub(1));
                (self.base_backoff.saturating_mul(doublings)).min(self.max_backoff)
            }
            FailureKind::Overloaded | FailureKind::Transient => (self.overload_backoff)
                .saturating_mul(attempt)
                .saturating_add(self.jitter.mul_f64(chance)),
        };
        let hint = failure.retry_after.unwrap_or_default().min(MAX_HINT);
        (attempt < self.max_attempts).then_some(scheduled.max(hint))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waits(retries: JobRetries, failure: &Failure, chance: f64) -> Vec<u64> {
        let waits = (1..).map_while(|attempt| retries.after(failure, attempt, chance));
        waits.map(|wait| wait.as_secs()).collect()
    }

    #[test]
    fn each_cause_has_its_schedule() {
        let five = JobRetries::default();
        let seven = JobRetries {
            max_attempts: 7,
            ..five
        };

        assert_eq!(
            waits(five, &Failure::rate_limited(), 1.0),
            [60, 120, 240, 480]
        );
        assert_eq!(waits(seven, &Failure::rate_limited(), 0.0)[4..], [600, 600]);
        assert_eq!(waits(five, &Failure::overloaded(), 0.0), [30, 60, 90, 120]);
        assert_eq!(waits(five, &Failure::transient(), 1.0), [40, 70, 100, 130]);
        assert_eq!(waits(five, &Failure::permanent(), 0.0), [0; 0]);
    }

    #[test]
    fn a_daily_quota_is_waited_out_and_a_short_hint_hastens_nothing() {
        let hinted = |seconds| Failure::rate_limited().retry_after(Duration::from_secs(seconds));

        assert_eq!(
            waits(JobRetries::default(), &hinted(50_000), 0.0)[0],
            50_000
        );
        assert_eq!(waits(JobRetries::default(), &hinted(5), 0.0)[0], 60);
    }
}
