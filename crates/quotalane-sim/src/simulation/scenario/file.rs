//! A scenario as it is written down.

use std::num::NonZeroU32;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::Share;
use crate::emulator::{self, Latency};
use crate::simulation::Trace;
use crate::simulation::baseline::Tuning;
use crate::simulation::bursty::Bursty;
use crate::workload::{Poisson, Size};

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
    #[serde(default = "a_tenth")]
    pub(super) estimate_error: Share,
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
    #[serde(default, deserialize_with = "crate::written_duration::optional")]
    pub(super) until: Option<Duration>,
    pub(super) takes: Option<Latency>,
    pub(super) max_tokens: Option<NonZeroU32>,
    #[serde(default)]
    pub(super) cached_share: Share,
    #[serde(default)]
    pub(super) stream: bool,
    pub(super) load: Option<Load>,
    #[serde(default)]
    pub(super) sizes: Vec<Size>,
    /// In place of `load` and `sizes`.
    pub(super) trace: Option<PathBuf>,
    /// What `trace` holds, once it is read.
    #[serde(skip)]
    pub(super) traced: Option<Trace>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(super) enum Load {
    Poisson(Poisson),
    Workers(Workers),
    Burst(Burst),
    Bursty(Bursty),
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
    #[serde(default, deserialize_with = "crate::written_duration::optional")]
    pub(super) every: Option<Duration>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Quotalane {
    /// A config file's text, so that it can be pasted to and from one.
    pub(super) config: Spanned<String>,
}

impl Source {
    pub(super) fn active(&self, end: Duration) -> Range<Duration> {
        self.from..self.until.map_or(end, |until| until.min(end))
    }
}

impl File {
    pub(super) fn end(&self) -> Duration {
        self.warm_up + self.duration
    }

    /// Makes the run end with the last traced call. The warm-up takes at most half of it.
    pub(super) fn last_as_long_as_traces(&mut self) {
        let end_of = |source: &Source| Some(source.from + source.traced.as_ref()?.length());
        if let Some(end) = self.sources.iter().filter_map(end_of).max() {
            let end = Duration::from_secs(end.as_secs() + 1);
            self.warm_up = self.warm_up.min(end / 2);
            self.duration = end.saturating_sub(self.warm_up);
        }
    }
}

fn a_tenth() -> Share {
    Share::percent(10)
}
