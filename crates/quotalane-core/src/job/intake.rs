//! How many of a queue's jobs to bring to the gate, so that only what can soon run is in memory.

use std::time::Duration;

/// One to be granted, and one to be there when it has been.
const FEWEST: usize = 2;
const MOST: usize = 128;
/// It aims to have between these two spans' worth of jobs at the gate.
const TOO_SHORT: Duration = Duration::from_millis(500);
const TOO_LONG: Duration = Duration::from_secs(5);

/// The jobs of one queue that are at the gate.
#[derive(Clone, Copy, Debug)]
pub struct Intake {
    waiting: usize,
    most: usize,
}

impl Default for Intake {
    fn default() -> Self {
        Self {
            waiting: 0,
            most: FEWEST,
        }
    }
}

impl Intake {
    /// How many more to bring. They come in groups, since each trip to the store costs the same.
    pub fn wanted(self) -> usize {
        if self.waiting <= self.most / 2 {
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
    pub fn on_turned_back(&mut self) {
        (self.waiting, self.most) = (self.waiting.saturating_sub(1), FEWEST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_rounds(intake: &mut Intake, delay: Duration) -> usize {
        for _ in 0..10 {
            let wanted = intake.wanted();
            intake.on_brought(wanted);
            assert_eq!(intake.wanted(), 0);
            (0..wanted).for_each(|_| intake.on_granted(delay));
        }
        intake.wanted()
    }

    #[test]
    fn it_follows_how_fast_the_gate_grants() {
        let mut intake = Intake::default();

        assert_eq!(after_rounds(&mut intake, Duration::ZERO), MOST);
        assert_eq!(after_rounds(&mut intake, Duration::from_secs(1)), MOST);
        assert_eq!(after_rounds(&mut intake, Duration::from_secs(6)), FEWEST);
    }
}
