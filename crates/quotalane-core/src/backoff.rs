//! How long to wait after a failure.

use std::time::Duration;

use fastrand::Rng;

use crate::{FailureKind, RetryPolicy};

/// Spreading callers over more than this gains nothing, and a daily reset would cost hours.
const MAX_JITTER_ON_HINT: Duration = Duration::from_secs(5);

/// The longest day. A longer hint is a mistake, such as an epoch time taken for a delay, and since
/// a cooldown is never shortened it would close a model for good.
pub(crate) const MAX_HINT: Duration = Duration::from_hours(25);

/// The span within which a retry may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    /// No retry goes sooner.
    pub earliest: Duration,
    /// How far retries are spread after that.
    pub spread: Duration,
}

impl Backoff {
    /// The wait after the `failures`-th failure in a row: the schedule ±25%, or the provider's
    /// hint and up to 25% more.
    pub fn after(
        policy: &RetryPolicy,
        kind: FailureKind,
        hint: Option<Duration>,
        failures: u32,
    ) -> Self {
        if let Some(hint) = hint.filter(|hint| !hint.is_zero()) {
            return Self {
                earliest: hint.min(MAX_HINT),
                spread: (hint / 4).min(MAX_JITTER_ON_HINT),
            };
        }
        let base = match kind {
            FailureKind::RateLimited => policy.base_backoff,
            _ => policy.overload_backoff,
        };
        let doubled = base.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        let scheduled = doubled.min(policy.max_backoff);
        Self {
            earliest: scheduled / 4 * 3,
            spread: scheduled / 2,
        }
    }

    /// A random wait within the span.
    pub fn draw(self, rng: &mut Rng) -> Duration {
        (self.earliest).saturating_add(self.spread.mul_f64(rng.f64()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span_ms(kind: FailureKind, hint: Option<u64>, failures: u32) -> (u128, u128) {
        let hint = hint.map(Duration::from_millis);
        let Backoff { earliest, spread } =
            Backoff::after(&RetryPolicy::default(), kind, hint, failures);
        (earliest.as_millis(), (earliest + spread).as_millis())
    }

    #[test]
    fn a_rate_limit_without_a_hint_doubles_up_to_the_cap() {
        let span = |failures| span_ms(FailureKind::RateLimited, None, failures);

        assert_eq!(span(1), (750, 1_250));
        assert_eq!(span(3), (3_000, 5_000));
        assert_eq!(span(u32::MAX), (45_000, 75_000));
    }

    #[test]
    fn an_overload_has_a_shorter_schedule() {
        assert_eq!(span_ms(FailureKind::Overloaded, None, 2), (375, 625));
    }

    #[test]
    fn a_hint_is_jittered_only_upward() {
        let span = |hint| span_ms(FailureKind::RateLimited, Some(hint), 5);

        assert_eq!(span(8_000), (8_000, 10_000));
        assert_eq!(span(3_600_000), (3_600_000, 3_605_000));
    }

    #[test]
    fn an_absurd_hint_is_cut_to_a_day() {
        let (earliest, _) = span_ms(FailureKind::RateLimited, Some(u64::MAX), 1);

        assert_eq!(earliest, 25 * 3_600_000);
    }

    #[test]
    fn a_hint_of_zero_is_no_hint() {
        assert_eq!(span_ms(FailureKind::RateLimited, Some(0), 1), (750, 1_250));
    }
}
