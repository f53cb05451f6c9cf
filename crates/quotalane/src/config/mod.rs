//! Reads a TOML file into validated policies.

mod error;
mod suggest;

use std::collections::BTreeMap;
use std::time::Duration;

use quotalane_core::{ModelPolicy, TokenRule, TokensCounted};
use quotalane_providers::Api;
use smol_str::SmolStr;

pub use self::error::ConfigError;
pub(crate) use self::suggest::closest;

/// A validated configuration.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) enabled: bool,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) event_buffer: usize,
    /// In the order of every model's [`ModelPolicy::lanes`].
    pub(crate) lane_names: Vec<SmolStr>,
    /// The models listed by name.
    pub(crate) models: BTreeMap<SmolStr, ModelConfig>,
    /// What each other model gets a copy of. `None` refuses their calls.
    pub(crate) unlisted: Option<ModelConfig>,
    /// No target is itself an alias.
    pub(crate) aliases: BTreeMap<SmolStr, SmolStr>,
}

/// One model's settings, with its profile and the defaults applied.
#[derive(Clone, Debug)]
pub(crate) struct ModelConfig {
    pub(crate) policy: ModelPolicy,
    pub(crate) provider: Option<ProviderConfig>,
    pub(crate) estimate_multiplier: f64,
    pub(crate) tokens_counted: Option<TokensCounted>,
    pub(crate) cached_tokens_counted: Option<bool>,
}

impl ModelConfig {
    /// How `model` is charged. `seen` is the API and host of the request, if there is one.
    pub(crate) fn token_rule(&self, model: &str, seen: Option<(Api, Option<&str>)>) -> TokenRule {
        let configured = self
            .provider
            .as_ref()
            .map(|it| (it.api, it.host.as_deref()));
        let rule = configured
            .or(seen)
            .map_or_else(TokenRule::default, |(api, host)| {
                api.token_rule(host, model)
            });
        let counted = self.tokens_counted.unwrap_or(rule.counted);
        TokenRule {
            counted,
            counts_cached: self.cached_tokens_counted.unwrap_or(rule.counts_cached),
            reserves_output_cap: rule.reserves_output_cap || counted == TokensCounted::Reserved,
        }
    }
}

/// Who serves a model.
#[derive(Clone, Debug)]
pub(crate) struct ProviderConfig {
    pub(crate) name: SmolStr,
    pub(crate) api: Api,
    pub(crate) base_url: Option<String>,
    /// The host of `base_url`, in lowercase and without a port.
    pub(crate) host: Option<String>,
    pub(crate) api_key_env: Option<String>,
    pub(crate) stream_usage: Option<bool>,
}
