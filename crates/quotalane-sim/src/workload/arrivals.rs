//! Draws the times of open-loop calls.

use std::time::Duration;

use rand::{RngExt, rngs::Xoshiro256PlusPlus};
use rand_distr::Exp1;

use super::{Job, Jobs, Poisson, Spike};

/// A job and its time.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Arrival {
    /// When to send it, counted from the start of the run.
    pub at: Duration,
    /// Its size.
    pub job: Job,
}

/// A source's calls in order of time, until the run ends.
#[derive(Clone, Debug)]
pub struct Arrivals {
    poisson: Poisson,
    end: Duration,
    elapsed_seconds: f64,
    rng: Xoshiro256PlusPlus,
    jobs: Jobs,
}

impl Arrivals {
    /// `per` and any spike's `every` must not be zero.
    pub(super) fn new(
        poisson: Poisson,
        end: Duration,
        rng: Xoshiro256PlusPlus,
        jobs: Jobs,
    ) -> Self {
        Self {
            poisson,
            end,
            elapsed_seconds: 0.0,
            rng,
            jobs,
        }
    }
}

impl Iterator for Arrivals {
    type Item = Arrival;

    /// Thinning: draw at the peak rate, and keep each draw in proportion to the rate at its time.
    fn next(&mut self) -> Option<Arrival> {
        let Poisson { calls, per, spike } = self.poisson;
        let peak = spike.map_or(calls, |spike| spike.calls.max(calls));
        if peak == 0 {
            return None;
        }
        let mean_gap = per.as_secs_f64() / f64::from(peak);
        loop {
            self.elapsed_seconds += mean_gap * self.rng.sample::<f64, _>(Exp1);
            let at = Duration::try_from_secs_f64(self.elapsed_seconds)
                .ok()
                .filter(|at| *at < self.end)?;
            let rate = spike
                .filter(|spike| spike.covers(at))
                .map_or(calls, |spike| spike.calls);
            if self.rng.random_ratio(rate, peak) {
                return Some(Arrival {
                    at,
                    job: self.jobs.next()?,
                });
            }
        }
    }
}

impl Spike {
    fn covers(self, at: Duration) -> bool {
        let every = self.every.as_nanos();
        let phase = self.phase.unwrap_or_default().as_nanos();
        let into_cycle = (at.as_nanos() + every - phase % every) % every;
        into_cycle < self.lasts.as_nanos()
    }
}
