//! Draws a workload's calls. Each of its callers has a random stream of its own.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rand_distr::Exp1;

use super::{Job, Jobs, Load, Poisson, Source, Spike, Workload, jobs::Mix};

/// One source and its calls.
#[derive(Clone, Debug)]
pub struct Traffic {
    /// Its name, lane and model.
    pub source: Source,
    /// Its calls.
    pub demand: Demand,
}

/// The calls of one source.
#[derive(Clone, Debug)]
pub enum Demand {
    /// Each is sent at its own time.
    Open(Box<Arrivals>),
    /// One supply per worker, which the caller stops reading at [`Workload::end`].
    Closed(Vec<Jobs>),
}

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
    /// Neither `per` nor a spike's `every` is zero.
    poisson: Poisson,
    end: Duration,
    elapsed_seconds: f64,
    rng: Xoshiro256PlusPlus,
    jobs: Jobs,
}

/// A workload that cannot be generated. The string is the source's name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum WorkloadError {
    /// Estimates would be zero, negative or infinite.
    #[error("estimate_bias is {0}; choose a finite number above -1")]
    InvalidBias(f64),
    /// There is no size to choose.
    #[error("source `{0}` has no sizes; add one with a weight above zero")]
    NoSizes(String),
    /// A size describes no distribution.
    #[error("source `{0}` has an invalid size; median_tokens must be above 0 and sigma at least 0")]
    InvalidSize(String),
    /// A rate or a spike has no period.
    #[error("source `{0}` has a period of zero; `per` and `every` must be longer")]
    ZeroPeriod(String),
}

impl Workload {
    /// The calls of each source, in the order of `sources`.
    ///
    /// Changing one source, or adding one at the end, leaves the others' calls as they were.
    pub fn traffic(&self) -> Result<Vec<Traffic>, WorkloadError> {
        if !self.estimate_bias.is_finite() || self.estimate_bias <= -1.0 {
            return Err(WorkloadError::InvalidBias(self.estimate_bias));
        }
        let mut phased = self.clone();
        phased.draw_phases();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(self.seed);
        let generate = |source: Source| {
            let demand = self.demand(&source, rng.fork())?;
            Ok(Traffic { source, demand })
        };
        phased.sources.into_iter().map(generate).collect()
    }

    fn demand(
        &self,
        source: &Source,
        mut rng: Xoshiro256PlusPlus,
    ) -> Result<Demand, WorkloadError> {
        let mix = Mix::new(source, self.estimate_bias)?;
        let poisson = match source.load {
            Load::Poisson(poisson) => poisson,
            Load::Workers { count } => {
                let supplies = (0..count).map(|_| mix.jobs(rng.fork()));
                return Ok(Demand::Closed(supplies.collect()));
            }
        };
        if poisson.per.is_zero() || poisson.spike.is_some_and(|spike| spike.every.is_zero()) {
            return Err(WorkloadError::ZeroPeriod(source.name.clone()));
        }
        Ok(Demand::Open(Box::new(Arrivals {
            poisson,
            end: self.end(),
            elapsed_seconds: 0.0,
            jobs: mix.jobs(rng.fork()),
            rng,
        })))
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
                return self.jobs.next().map(|job| Arrival { at, job });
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
