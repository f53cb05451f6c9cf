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

impl Job {
    /// A call whose caller expects `factor` times its size.
    pub(crate) fn estimated(actual: Usage, factor: f64) -> Self {
        let estimated = |tokens: u64| nearest_count(tokens as f64 * factor);
        Self {
            actual,
            estimate: Usage::new(estimated(actual.input), estimated(actual.output)),
        }
    }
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
    kinds: Vec<Kind>,
    estimate_factor: f64,
}

#[derive(Clone, Copy, Debug)]
struct Kind {
    total: LogNormal<f64>,
    at_most: u64,
    output_share: Share,
    further_output: Option<LogNormal<f64>>,
}

impl Mix {
    pub(super) fn new(source: &Source, estimate_bias: f64) -> Result<Self, WorkloadError> {
        let log_normal = |median: u32, sigma: f64| {
            LogNormal::new(f64::from(median).ln(), sigma)
                .ok()
                .filter(|_| median > 0 && sigma >= 0.0)
                .ok_or_else(|| WorkloadError::InvalidSize(source.name.clone()))
        };
        let kind = |size: &Size| {
            let output = size.output.map(|it| log_normal(it.median_tokens, it.sigma));
            Ok(Kind {
                total: log_normal(size.median_tokens, size.sigma)?,
                at_most: size.at_most.map_or(u64::MAX, |most| most.get().into()),
                output_share: size.output_share,
                further_output: output.transpose()?,
            })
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
        let kind = self.mix.kinds.get(self.rng.sample(&self.mix.choice))?;
        let total = nearest_count(self.rng.sample(kind.total)).clamp(1, kind.at_most);
        let output = kind.output_share.of(total).min(total - 1);
        let input = total - output;
        let further = (kind.further_output).map_or(0, |it| nearest_count(self.rng.sample(it)));
        let actual = Usage::new(input, output.saturating_add(further));
        Some(Job::estimated(actual, self.mix.estimate_factor))
    }
}
