//! Draws the sizes of calls.

use rand::{RngExt, distr::weighted::WeightedIndex, rngs::Xoshiro256PlusPlus};
use rand_distr::LogNormal;

use super::{Size, Source, WorkloadError};
use crate::{Share, emulator::Usage, share::nearest_count};

/// The size of one call.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Job {
    /// What it really uses. The input is at least one token.
    pub actual: Usage,
    /// What its caller expects beforehand.
    pub estimate: Usage,
}

/// An endless supply of jobs.
#[derive(Clone, Debug)]
pub struct Jobs {
    mix: Mix,
    rng: Xoshiro256PlusPlus,
}

/// A source's sizes, checked and ready to draw from.
#[derive(Clone, Debug)]
pub(super) struct Mix {
    choice: WeightedIndex<u64>,
    kinds: Vec<(LogNormal<f64>, Share)>,
    estimate_factor: f64,
}

impl Mix {
    pub(super) fn new(source: &Source, estimate_bias: f64) -> Result<Self, WorkloadError> {
        let kind = |size: &Size| {
            LogNormal::new(f64::from(size.median_tokens).ln(), size.sigma)
                .ok()
                .filter(|_| size.median_tokens > 0 && size.sigma >= 0.0)
                .map(|total| (total, size.output_share))
                .ok_or_else(|| WorkloadError::InvalidSize(source.name.clone()))
        };
        let weights = source.sizes.iter().map(|size| u64::from(size.weight));
        Ok(Self {
            choice: WeightedIndex::new(weights)
                .map_err(|_| WorkloadError::NoSizes(source.name.clone()))?,
            kinds: source.sizes.iter().map(kind).collect::<Result<_, _>>()?,
            estimate_factor: 1.0 + estimate_bias,
        })
    }

    pub(super) fn jobs(&self, rng: Xoshiro256PlusPlus) -> Jobs {
        Jobs {
            mix: self.clone(),
            rng,
        }
    }
}

impl Iterator for Jobs {
    type Item = Job;

    fn next(&mut self) -> Option<Job> {
        let &(totals, output_share) = self.mix.kinds.get(self.rng.sample(&self.mix.choice))?;
        let total = nearest_count(self.rng.sample(totals)).max(1);
        let output = output_share.of(total).min(total - 1);
        let input = total - output;
        let estimated = |tokens: u64| nearest_count(tokens as f64 * self.mix.estimate_factor);
        Some(Job {
            actual: Usage::new(input, output),
            estimate: Usage::new(estimated(input), estimated(output)),
        })
    }
}
