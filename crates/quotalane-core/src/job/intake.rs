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

/// A job that is too large for now steps aside, so that smaller ones are tried. It is back within
/// the hour, in case its limit was raised.
const REST_AFTER_LARGE: Duration = Duration::from_secs(5);
const LONGEST_ASIDE: Duration = Duration::from_hours(1);

/// How much more of a room of `most` one may take who has `own` of the `taken`. Each gets half of
/// what the others leave, so one that is stuck shuts nobody out.
pub fn fair_room(own: usize, taken: usize, most: usize) -> usize {
    most.saturating_sub(taken).saturating_sub(own).div_ceil(2)
}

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

    /// Like [`on_refused`](Self::on_refused), where a smaller job might have gone. Says until when
    /// this one steps aside, if it does.
    pub fn on_no_room(
        &mut self,
        now: Moment,
        waited: Duration,
        retry_after: Duration,
    ) -> Option<Moment> {
        self.on_refused(now, waited, retry_after);
        (retry_after > LONGEST_REST + LEAD).then(|| {
            self.rests_until = now + REST_AFTER_LARGE;
            now + retry_after.min(LONGEST_ASIDE)
        })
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

    #[test]
    fn a_job_steps_aside_only_for_a_long_wait() {
        let (mut intake, now, second) = (Intake::default(), Moment::default(), SHORTEST_REST);
        let mut aside = |seconds| intake.on_no_room(now, Duration::ZERO, second * seconds);

        assert_eq!(
            [60, 600, 90_000].map(&mut aside),
            [None, Some(now + 600 * second), Some(now + 3_600 * second)]
        );
        assert_eq!(intake.wanted(now + 5 * second), FEWEST);
    }

    #[test]
    fn each_gets_half_of_the_room_that_the_others_leave() {
        assert_eq!(fair_room(0, 0, 1_000), 500);
        assert_eq!(fair_room(500, 500, 1_000), 0);
        assert_eq!(fair_room(0, 500, 1_000), 250);
        assert_eq!([fair_room(0, 0, 1), fair_room(0, 2, 1)], [1, 0]);
    }
}
