//! How much of a lane's backlog goes to the provider's batch API.

use std::time::Duration;

use crate::share::in_proportion;
use crate::time::nanos;

/// When a lane's jobs go to the provider's batch API. At least one threshold is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spill {
    /// The most jobs that are left to the lane.
    pub backlog: Option<u64>,
    /// The longest that the last of them should have to wait.
    pub expected_wait: Option<Duration>,
    /// The most jobs in one batch.
    pub batch_size: u64,
    /// The most batches that are open at once.
    pub max_batches: usize,
}

impl Spill {
    /// How many of `backlog` jobs are too many. `pace` is how many the lane has sent in how long,
    /// if it had a backlog all that time.
    pub fn excess(&self, backlog: u64, pace: Option<(u64, Duration)>) -> u64 {
        let in_time = (self.expected_wait.zip(pace))
            .map(|(wait, (sent, span))| in_proportion(sent, nanos(wait), nanos(span)));
        let kept = self.backlog.into_iter().chain(in_time).min();
        backlog.saturating_sub(kept.unwrap_or(backlog))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_above_either_threshold_is_too_many() {
        let minute = Duration::from_mins(1);
        let spill = |backlog, expected_wait| Spill {
            backlog,
            expected_wait,
            batch_size: 1,
            max_batches: 1,
        };
        let both = spill(Some(500), Some(60 * minute));

        assert_eq!(both.excess(800, None), 300);
        assert_eq!(both.excess(800, Some((2, minute))), 680);
        assert_eq!(both.excess(400, Some((100, minute))), 0);
        assert_eq!(spill(None, Some(minute)).excess(800, None), 0);
        assert_eq!(
            spill(None, Some(minute)).excess(800, Some((0, minute))),
            800
        );
    }
}
