//! How many of a queue's jobs to bring to the gate, so that only what can soon run is in memory.

use std::time::Duration;

use crate::Moment;

/// One to be granted, and one to be there when it has been.
const FEWEST: usize = 2;
const MOST: usize = 128;
/// It aims to have between these two spans' worth of jobs at the gate.
const TOO_SHORT: Duration = Duration::from_millis(500);
const TOO_LONG: Duration = Duration::from_secs(5);

/// How long a job stays at the gate before it makes room for another queue's.
const LEAST_PATIENCE: Duration = Duration::from_secs(30);
const MOST_PATIENCE: Duration = Duration::from_hours(1);
/// A queue that was turned back comes again this long before it has room, within these bounds.
const LEAD: Duration = Duration::from_secs(5);
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_mins(1);

/// The jobs of one queue that are at the gate.
#[derive(Clone, Copy, Debug)]
pub struct Intake {
    waiting: usize,
    most: usize,
    patience: Duration,
    rests_until: Moment,
}

impl Default for Intake {
    fn default() -> Self {
        Self {
            waiting: 0,
            most: FEWEST,
            patience: LEAST_PATIENCE,
            rests_until: Moment::default(),
        }
    }
}

impl Intake {
    /// How many more to bring. They come in groups, since each trip to the store costs the same.
    pub fn wanted(self, now: Moment) -> usize {
        if self.waiting <= self.most / 2 && now >= self.rests_until {
            self.most - self.waiting
        } else {
            0
        }
    }

    /// So many have been brought.
    pub fn on_brought(&mut self, jobs: usize) {
        self.waiting += jobs;
    }

    /// One has gone to the provider, after it `waited`.
    pub fn on_granted(&mut self, waited: Duration) {
        self.waiting = self.waiting.saturating_sub(1);
        if waited < TOO_SHORT {
            self.most = (self.most + 1).min(MOST);
        } else if waited > TOO_LONG {
            self.most = (self.most / 2).max(FEWEST);
        }
    }

    /// One has left the gate without going.
    pub fn on_left(&mut self) {
        self.waiting = self.waiting.saturating_sub(1);
    }

    /// The gate has refused one after it `waited`, and expects to have room in `retry_after`.
    pub fn on_refused(&mut self, now: Moment, waited: Duration, retry_after: Duration) {
        self.most = FEWEST;
        if waited >= self.patience / 2 {
            // It was behind other callers, and would never reach the front of a longer queue.
            self.patience = (self.patience * 2).min(MOST_PATIENCE);
        }
        self.rests_until =
            now + (retry_after.saturating_sub(LEAD)).clamp(SHORTEST_REST, LONGEST_REST);
    }

    /// How long the next job may wait at the gate.
    pub fn patience(self) -> Duration {
        self.patience
    }

    /// Whether it has no job at the gate, and would take some.
    pub fn is_idle(self, now: Moment) -> bool {
        self.waiting == 0 && now >= self.rests_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_rounds(intake: &mut Intake, delay: Duration) -> usize {
        for _ in 0..10 {
            let wanted = intake.wanted(Moment::default());
            intake.on_brought(wanted);
            assert_eq!(intake.wanted(Moment::default()), 0);
            (0..wanted).for_each(|_| intake.on_granted(delay));
        }
        intake.wanted(Moment::default())
    }

    #[test]
    fn it_follows_how_fast_the_gate_grants() {
        let mut intake = Intake::default();

        assert_eq!(after_rounds(&mut intake, Duration::ZERO), MOST);
        assert_eq!(after_rounds(&mut intake, Duration::from_secs(1)), MOST);
        assert_eq!(after_rounds(&mut intake, Duration::from_secs(6)), FEWEST);
    }

    #[test]
    fn a_refused_queue_rests_and_one_that_waited_in_vain_grows_more_patient() {
        let (mut intake, now, second) = (Intake::default(), Moment::default(), SHORTEST_REST);

        intake.on_refused(now, Duration::ZERO, 3_600 * second);
        assert_eq!(intake.wanted(now + 59 * second), 0);
        assert_eq!(intake.wanted(now + 60 * second), FEWEST);
        assert_eq!(intake.patience(), 30 * second);

        intake.on_refused(now, 30 * second, Duration::ZERO);
        assert_eq!(intake.wanted(now + second), FEWEST);
        assert_eq!(intake.patience(), 60 * second);
    }
}
