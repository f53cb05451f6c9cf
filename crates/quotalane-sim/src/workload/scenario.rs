use std::num::NonZeroU32;

use serde::Deserialize;

use super::Workload;
use crate::emulator::Config;

/// A provider and the calls that it gets. Of a scenario file it reads only the keys for those.
#[derive(Clone, Debug, Deserialize, PartialEq)]
pub struct Scenario {
    /// The provider.
    #[serde(default)]
    pub provider: Config,
    /// The calls.
    #[serde(flatten)]
    pub workload: Workload,
}

impl Scenario {
    /// The same calls and the same amounts per window, with every duration divided by `factor`.
    #[must_use]
    pub fn faster(self, factor: NonZeroU32) -> Self {
        Self {
            provider: self.provider.faster(factor),
            workload: self.workload.faster(factor),
        }
    }
}

/// The shipped scenario `night-batch`, in which people chat while a batch job tries to take the
/// whole quota of `gpt-4o`.
#[expect(
    clippy::expect_used,
    clippy::missing_panics_doc,
    reason = "the text is built in, and tests read it"
)]
pub fn night_batch(seed: u64) -> Scenario {
    let text = include_str!("../../scenarios/night-batch.toml");
    let mut scenario: Scenario = toml::from_str(text).expect("it is a scenario");
    (scenario.provider.seed, scenario.workload.seed) = (seed, seed);
    scenario
}
