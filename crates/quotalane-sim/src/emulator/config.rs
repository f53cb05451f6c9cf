use std::{collections::BTreeMap, num::NonZeroU32, time::Duration};

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use super::{Charging, Limit, Shape, Tokenizer};
use crate::Share;

/// How the emulated provider behaves. The default has no limits and realistic latency.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The limits of any model not in `models`. Each model spends its own copy.
    pub limits: Vec<Limit>,
    /// Models with limits of their own.
    pub models: BTreeMap<String, Vec<Limit>>,
    /// Simulations only: the API that calls are written for. A server speaks them all.
    pub api: Option<Api>,
    /// One rule for every call. Without it, HTTP calls follow the rule of the provider whose API
    /// they use, and in-process calls follow [`Charging::Total`].
    pub charging: Option<Charging>,
    /// Seeds the latencies and the choice of calls that an overload hits.
    pub seed: u64,
    /// From sending a call until it is judged.
    pub trip: Latency,
    /// From accepting a call until its reply is complete.
    pub generation: Latency,
    /// The speed of generation. With one, a call takes its output's time on top of `generation`.
    pub output_tokens_per_second: Option<NonZeroU32>,
    /// Periods in which calls are turned away whatever the quota.
    pub overloads: Vec<Overload>,
    /// How much of every limit a second consumer takes, evenly and when it is free.
    pub unseen_share: Share,
    /// HTTP only: how a prompt's text is counted.
    #[serde(rename = "chars_per_token")]
    pub tokenizer: Tokenizer,
    /// HTTP only: the length of a reply, unless the request sets it or caps it lower.
    pub default_output_tokens: u32,
    /// Whether replies say how much quota is left. `Retry-After` is sent regardless.
    pub rate_limit_headers: bool,
}

impl Default for Config {
    fn default() -> Self {
        let millis = Duration::from_millis;
        Self {
            limits: Vec::new(),
            models: BTreeMap::new(),
            api: None,
            charging: None,
            seed: 0,
            trip: Latency {
                min: millis(20),
                max: millis(150),
            },
            generation: Latency {
                min: millis(1_500),
                max: millis(2_500),
            },
            output_tokens_per_second: None,
            overloads: Vec::new(),
            unseen_share: Share::default(),
            tokenizer: Tokenizer::default(),
            default_output_tokens: 16,
            rate_limit_headers: true,
        }
    }
}

impl Config {
    /// The defaults, with these limits on each model.
    pub fn new(limits: impl IntoIterator<Item = Limit>) -> Self {
        Self {
            limits: limits.into_iter().collect(),
            ..Self::default()
        }
    }

    /// The same provider, answering at once.
    #[must_use]
    pub fn without_latency(self) -> Self {
        let none = Latency::exactly(Duration::ZERO);
        Self {
            trip: none,
            generation: none,
            output_tokens_per_second: None,
            ..self
        }
    }

    /// The same provider, with every limit in this shape.
    #[must_use]
    pub fn shaped(mut self, shape: Shape) -> Self {
        self.limits_mut().for_each(|limit| limit.shape = shape);
        self
    }

    pub(crate) fn faster(mut self, factor: NonZeroU32) -> Self {
        let speed = self.output_tokens_per_second;
        self.output_tokens_per_second = speed.map(|speed| speed.saturating_mul(factor));
        let factor = factor.get();
        for limit in self.limits_mut() {
            limit.per /= factor;
            limit.depth = limit.depth.map(|depth| depth / factor);
            limit.hidden_slice = limit.hidden_slice.map(|slice| slice / factor);
        }
        for latency in [&mut self.trip, &mut self.generation] {
            latency.min /= factor;
            latency.max /= factor;
        }
        for overload in &mut self.overloads {
            overload.from /= factor;
            overload.lasts /= factor;
        }
        self
    }

    /// How much longer a call takes for generating `output` tokens.
    pub(crate) fn time_to_generate(&self, output: u64) -> Duration {
        let time =
            |speed: NonZeroU32| Duration::from_secs(output.min(u32::MAX.into())) / speed.get();
        self.output_tokens_per_second.map(time).unwrap_or_default()
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        for limit in self.limits.iter().chain(self.models.values().flatten()) {
            if limit.amount == 0 || limit.per.is_zero() {
                return Err(ConfigError::EmptyLimit(*limit));
            }
        }
        for Latency { min, max } in [self.trip, self.generation] {
            if min > max {
                return Err(ConfigError::ReversedLatency { min, max });
            }
        }
        Ok(())
    }

    fn limits_mut(&mut self) -> impl Iterator<Item = &mut Limit> {
        self.limits
            .iter_mut()
            .chain(self.models.values_mut().flatten())
    }
}

/// The form of a provider's requests, replies, headers and errors.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Api {
    /// Chat Completions.
    OpenAi,
    /// Chat Completions, with Azure's headers and errors.
    Azure,
    /// Messages.
    Anthropic,
    /// `generateContent`, which has no rate-limit headers.
    Gemini,
}

/// A delay drawn evenly from a range.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Latency {
    /// The shortest delay.
    #[serde(with = "crate::written_duration")]
    pub min: Duration,
    /// The longest delay.
    #[serde(with = "crate::written_duration")]
    pub max: Duration,
}

impl Latency {
    /// The same delay every time.
    pub const fn exactly(delay: Duration) -> Self {
        Self {
            min: delay,
            max: delay,
        }
    }

    pub(crate) fn draw(self, rng: &mut impl Rng) -> Duration {
        rng.random_range(self.min..=self.max)
    }
}

/// A period in which some calls get 503, or 529 from Anthropic.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Overload {
    /// The only model that it hits. Without one it hits all.
    pub model: Option<String>,
    /// When it begins, counted from the provider's start.
    #[serde(with = "crate::written_duration")]
    pub from: Duration,
    /// How long it lasts.
    #[serde(with = "crate::written_duration")]
    pub lasts: Duration,
    /// The share of calls that it turns away.
    pub share: Share,
}

impl Overload {
    pub(super) fn covers(&self, model: &str, age: Duration) -> bool {
        self.model.as_ref().is_none_or(|only| only == model)
            && (age.checked_sub(self.from)).is_some_and(|elapsed| elapsed < self.lasts)
    }
}

/// A setting that the emulator cannot run with.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// A limit's amount or window is zero.
    #[error("the limit of {0} is empty; give it an amount and a window above zero")]
    EmptyLimit(Limit),
    /// A latency's bounds are the wrong way round.
    #[error("a latency's min of {min:?} is above its max of {max:?}; swap them")]
    ReversedLatency {
        /// The lower bound as given.
        min: Duration,
        /// The upper bound as given.
        max: Duration,
    },
    /// A token would be implausibly short or long.
    #[error("chars_per_token is {0}; choose a number from 1 to 16")]
    CharsPerToken(f64),
}
