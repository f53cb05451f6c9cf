//! Checks a workload and gives each of its callers a random stream of its own.

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Arrivals, Jobs, Load, Source, Workload, jobs::Mix};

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
        match source.load {
            Load::Workers { count } => Ok(Demand::Closed(
                (0..count).map(|_| mix.jobs(rng.fork())).collect(),
            )),
            Load::Poisson(poisson) => {
                if poisson.per.is_zero() || poisson.spike.is_some_and(|spike| spike.every.is_zero())
                {
                    return Err(WorkloadError::ZeroPeriod(source.name.clone()));
                }
                let jobs = mix.jobs(rng.fork());
                Ok(Demand::Open(Box::new(Arrivals::new(
                    poisson,
                    self.end(),
                    rng,
                    jobs,
                ))))
            }
        }
    }
}
