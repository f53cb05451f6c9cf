//! A scenario as it is written down.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::emulator::{self, Latency};
use crate::simulation::baseline::Tuning;
use crate::workload::Size;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) title: Option<String>,
    #[serde(default)]
    pub(super) description: String,
    #[serde(default)]
    pub(super) seed: u64,
    #[serde(default, with = "crate::written_duration")]
    pub(super) warm_up: Duration,
    #[serde(default, with = "crate::written_duration")]
    pub(super) duration: Duration,
    #[serde(default)]
    pub(super) estimate_bias: f64,
    pub(super) provider: emulator::Config,
    #[serde(default)]
    pub(super) sources: Vec<Source>,
    #[serde(default)]
    pub(super) baselines: Tuning,
    pub(super) quotalane: Option<Quotalane>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Source {
    pub(super) name: String,
    pub(super) model: String,
    pub(super) lane: Option<String>,
    pub(super) tenant: Option<String>,
    pub(super) feature: Option<String>,
    #[serde(default, with = "crate::written_duration")]
    pub(super) from: Duration,
    pub(super) until: Option<Written>,
    pub(super) takes: Option<Latency>,
    pub(super) load: Load,
    pub(super) sizes: Vec<Size>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(super) enum Load {
    Poisson(Poisson),
    Workers(Workers),
    Burst(Burst),
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"{ calls = 140, per = "1m" }"#)]
pub(super) struct Poisson {
    pub(super) calls: u32,
    #[serde(with = "crate::written_duration")]
    pub(super) per: Duration,
    pub(super) spike: Option<Spike>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Spike {
    pub(super) calls: u32,
    #[serde(with = "crate::written_duration")]
    pub(super) lasts: Duration,
    #[serde(with = "crate::written_duration")]
    pub(super) every: Duration,
    /// Drawn from the seed if it is not given.
    pub(super) phase: Option<Written>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ count = 64 }")]
pub(super) struct Workers {
    pub(super) count: u16,
    pub(super) pause: Option<Latency>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"{ calls = 200, every = "3m" }"#)]
pub(super) struct Burst {
    pub(super) calls: u32,
    pub(super) every: Option<Written>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Quotalane {
    /// A config file's text, so that it can be pasted to and from one.
    pub(super) config: Spanned<String>,
}

/// A duration that may be optional.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(transparent)]
pub(super) struct Written(#[serde(with = "crate::written_duration")] pub(super) Duration);

impl File {
    pub(super) fn end(&self) -> Duration {
        self.warm_up + self.duration
    }
}
