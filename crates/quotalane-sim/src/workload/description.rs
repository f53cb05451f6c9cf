//! A workload as it is written down.

use std::{num::NonZeroU32, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Deserialize;

use crate::Share;

/// All the calls of one run.
#[derive(Clone, Debug, Deserialize, PartialEq)]
pub struct Workload {
    /// Decides every arrival and size.
    #[serde(default)]
    pub seed: u64,
    /// How long calls run before measuring begins.
    #[serde(default, with = "crate::written_duration")]
    pub warm_up: Duration,
    /// How long they are measured after that.
    #[serde(with = "crate::written_duration")]
    pub duration: Duration,
    /// How far callers' estimates are off: 0.11 is 11% high, -0.2 is 20% low.
    #[serde(default)]
    pub estimate_bias: f64,
    /// The callers.
    pub sources: Vec<Source>,
}

impl Workload {
    /// When the run ends, counted from its start.
    pub fn end(&self) -> Duration {
        self.warm_up.saturating_add(self.duration)
    }

    /// Gives a phase to each spike that has none.
    pub(super) fn draw_phases(&mut self) {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(self.seed);
        for source in &mut self.sources {
            if let Load::Poisson(poisson) = &mut source.load
                && let Some(spike) = poisson.spike.as_mut().filter(|it| !it.every.is_zero())
            {
                let drawn = rng.random_range(Duration::ZERO..spike.every);
                spike.phase.get_or_insert(drawn);
            }
        }
    }

    pub(super) fn faster(mut self, factor: NonZeroU32) -> Self {
        self.draw_phases();
        let factor = factor.get();
        self.warm_up /= factor;
        self.duration /= factor;
        for source in &mut self.sources {
            if let Load::Poisson(poisson) = &mut source.load {
                poisson.per /= factor;
                if let Some(spike) = &mut poisson.spike {
                    spike.lasts /= factor;
                    spike.every /= factor;
                    spike.phase = spike.phase.map(|phase| phase / factor);
                }
            }
        }
        self
    }
}

/// One kind of caller.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// What reports call it.
    pub name: String,
    /// The lane that it asks a gate for.
    pub lane: String,
    /// The model that it calls.
    pub model: String,
    /// When it calls.
    pub load: Load,
    /// The kinds of call that it mixes.
    pub sizes: Vec<Size>,
}

/// When a source calls.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Load {
    /// Open loop: calls come at random, however slowly they are served.
    Poisson(Poisson),
    /// Closed loop: workers always have another job.
    Workers {
        /// How many there are.
        count: u16,
    },
}

/// Random arrivals.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(deny_unknown_fields, expecting = r#"{ calls = 140, per = "1m" }"#)]
pub struct Poisson {
    /// The mean number of calls in `per`, outside spikes.
    pub calls: u32,
    /// The time that the rates refer to.
    #[serde(with = "crate::written_duration")]
    pub per: Duration,
    /// A recurring period at another rate.
    pub spike: Option<Spike>,
}

/// A recurring period at another rate.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Spike {
    /// Replaces [`Poisson::calls`] while the spike lasts.
    pub calls: u32,
    /// How long each spike lasts.
    #[serde(with = "crate::written_duration")]
    pub lasts: Duration,
    /// From the start of one spike to the start of the next.
    #[serde(with = "crate::written_duration")]
    pub every: Duration,
    /// When a spike starts. The cycle runs both ways, so a run may begin inside the one before.
    /// It is drawn from the seed if it is not given.
    #[serde(default, deserialize_with = "crate::written_duration::optional")]
    pub phase: Option<Duration>,
}

/// One kind of call, whose total tokens are log-normal.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Size {
    /// How often it is chosen, against the source's other sizes.
    #[serde(default = "one")]
    pub weight: u32,
    /// The median of input and output together.
    pub median_tokens: u32,
    /// The standard deviation of the logarithm; 0 makes every call the median.
    #[serde(default)]
    pub sigma: f64,
    /// The part of the total that is output.
    #[serde(default)]
    pub output_share: Share,
    /// Output that comes on top, whatever the size of the rest.
    pub output: Option<Output>,
    /// Where the tail is cut off, as a context window does. `output` still comes on top.
    pub at_most: Option<NonZeroU32>,
}

/// A log-normal count of output tokens.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Output {
    /// The median.
    pub median_tokens: u32,
    /// The standard deviation of the logarithm.
    #[serde(default)]
    pub sigma: f64,
}

fn one() -> u32 {
    1
}
