//! `[models."NAME"]`

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use quotalane_core::{
    BreakerPolicy, Concurrency, Limit, ModelPolicy, Prices, Share, TokenRule, TokensCounted,
};
use quotalane_providers::{Api, Reporting};
use smol_str::SmolStr;

use crate::error::{Hint, Problem, Result};
use crate::lanes::Lanes;
use crate::limits::{Auto, LimitDefaults, LimitKeys, MAX_CONCURRENCY};
use crate::profile::{PROD, Profile};
use crate::quotas::Quotas;
use crate::retry::RetryKeys;
use crate::table::{Field, Table};
use crate::{ProviderConfig, breaker, limits, money, secret};

/// The name that stands for all that are not listed.
pub const WILDCARD: &str = "*";

pub(crate) const MAX_MODELS: usize = 4096;
const MAX_TRANSIT: Duration = Duration::from_hours(1);

const TOKENS_COUNTED: [(&str, TokensCounted); 3] = [
    ("input", TokensCounted::Input),
    ("total", TokensCounted::Total),
    ("reserved", TokensCounted::Reserved),
];

/// One model's settings, with its profile and the defaults applied.
#[derive(Clone, Debug)]
pub struct ModelConfig {
    /// Its limits, lanes and tenants.
    pub policy: ModelPolicy,
    /// Who serves it.
    pub provider: Option<ProviderConfig>,
    /// What estimates are padded by.
    pub estimate_multiplier: f64,
    /// Overrides the provider's rule.
    pub tokens_counted: Option<TokensCounted>,
    /// Overrides the provider's rule.
    pub cached_tokens_counted: Option<bool>,
    /// The name that is sent to the provider, if it is not the model's own.
    pub upstream_model: Option<SmolStr>,
    /// What its tokens cost.
    pub prices: Option<Prices>,
    /// When calls go to its alternatives instead.
    pub breaker: BreakerPolicy,
    pub(crate) profile: Option<&'static str>,
    pub(crate) names_time_zone: bool,
}

impl ModelConfig {
    /// When the provider tells the size of `limit`. `None` if the model names no provider.
    pub(crate) fn reporting(&self, limit: &Limit) -> Option<Reporting> {
        let ProviderConfig { api, host, .. } = self.provider.as_ref()?;
        Some(api.reporting(host.as_deref(), limit.resource, limit.per))
    }

    /// How `model` is charged. `seen` is the API and host of the request, if there is one.
    pub fn token_rule(&self, model: &str, seen: Option<(Api, Option<&str>)>) -> TokenRule {
        let configured = self.provider.as_ref().map(|provider| {
            let seen_host = seen.and_then(|(_, host)| host);
            (provider.api, provider.host.as_deref().or(seen_host))
        });
        let rule = configured
            .or(seen)
            .map_or_else(TokenRule::default, |(api, host)| {
                api.token_rule(host, self.upstream_model.as_deref().unwrap_or(model))
            });
        let counted = self.tokens_counted.unwrap_or(rule.counted);
        TokenRule {
            counted,
            counts_cached: self.cached_tokens_counted.unwrap_or(rule.counts_cached),
            reserves_output_cap: rule.reserves_output_cap || counted == TokensCounted::Reserved,
        }
    }
}

/// What models take from the rest of the file.
#[derive(Default)]
pub(crate) struct Inherited {
    pub(crate) profile: Option<&'static Profile>,
    pub(crate) safety_margin: Option<Share>,
    pub(crate) estimate_multiplier: Option<f64>,
    pub(crate) follow_provider: Option<bool>,
    pub(crate) providers: Vec<ProviderConfig>,
    pub(crate) quotas: Quotas,
    pub(crate) lanes: Lanes,
    pub(crate) retry: RetryKeys,
    pub(crate) breaker: BreakerPolicy,
}

impl Inherited {
    /// A model with no keys of its own.
    pub(crate) fn bare_model(&self) -> ModelConfig {
        let profile = self.profile.unwrap_or(&PROD);
        let standard = ModelPolicy::default();
        let defaults = LimitDefaults::of_provider(None, self.safety_margin);
        ModelConfig {
            policy: ModelPolicy {
                name: WILDCARD.into(),
                limits: LimitKeys::of_profile(profile).rates(&defaults),
                safety_margin: self.safety_margin.unwrap_or(standard.safety_margin),
                concurrency: ConcurrencyKeys::default().policy(Some(profile)),
                retry: self.retry.policy(Some(profile)),
                lanes: self.lanes.policies.clone(),
                follows_provider: self.follow_provider.unwrap_or(standard.follows_provider),
                ..standard
            },
            provider: None,
            estimate_multiplier: self.estimate_multiplier.unwrap_or(1.0),
            tokens_counted: None,
            cached_tokens_counted: None,
            upstream_model: None,
            prices: None,
            breaker: self.breaker,
            profile: Some(profile.name),
            names_time_zone: false,
        }
    }

    fn provider(&self, field: &Field<'_>) -> Result<ProviderConfig> {
        let name = field.string()?;
        let provider = self.providers.iter().find(|it| it.name == name);
        provider.cloned().ok_or_else(|| {
            let known = self.providers.iter().map(|it| it.name.as_str());
            let advice = Hint::Advice("add a [providers.NAME] table by that name, with its `api`");
            field.unknown("provider", name, Hint::closest_or(name, known, advice))
        })
    }
}

pub(crate) fn read(
    tables: &[(&str, Table<'_>)],
    inherited: &Inherited,
) -> Result<BTreeMap<SmolStr, ModelConfig>> {
    let models = tables.iter().map(|(name, table)| {
        check_wildcard(name, table)?;
        Ok((SmolStr::new(name), model(name, table, inherited)?))
    });
    models.collect()
}

fn check_wildcard(name: &str, table: &Table<'_>) -> Result<()> {
    if name == WILDCARD {
        let for_one_model = table.get("upstream_model").or(table.get("fallback"));
        return for_one_model.map_or(Ok(()), |it| Err(it.error(Problem::NotOnWildcard)));
    }
    if name.contains(WILDCARD) {
        return Err(table.error(Problem::PartialWildcard("model")));
    }
    Ok(())
}

fn model(name: &str, table: &Table<'_>, inherited: &Inherited) -> Result<ModelConfig> {
    let provider = table.read("provider", |it| inherited.provider(it))?;
    let quota = table.read("quota", |it| inherited.quotas.named_by(it))?;
    let account_limits = provider.as_ref().map_or(&[][..], |it| &it.limits);
    let is_limited = limits::any_given(table) || quota.is_some() || !account_limits.is_empty();
    let profile = table
        .read("profile", Profile::read)?
        .or(inherited.profile)
        .or((!is_limited).then_some(&PROD));
    let retry = table.read("retry", RetryKeys::read)?.unwrap_or_default();
    let safety_margin = table.read("safety_margin", Field::safety_margin)?;
    let estimate_multiplier = table.read("estimate_multiplier", Field::multiplier)?;
    let transit = |it: &Field<'_>| it.duration_in(Duration::ZERO..=MAX_TRANSIT);
    let follows_provider = table.read("follow_provider", Field::boolean)?;
    let breaker = table.read("breaker", |it| breaker::read(it, inherited.breaker))?;

    let bare = inherited.bare_model();
    let follows_provider = follows_provider.unwrap_or(bare.policy.follows_provider);
    let auto = if follows_provider {
        Auto::Allowed
    } else if (quota.as_ref()).is_some_and(|it| inherited.quotas.has_auto_limit(it)) {
        return Err(table.error_at("quota", Problem::AutoNotFollowed));
    } else {
        Auto::NotFollowed
    };
    let keys = profile.map(LimitKeys::of_profile).unwrap_or_default();
    let api = provider.as_ref().map(ProviderConfig::api_of_quotas);
    let defaults = LimitDefaults::of_provider(api, safety_margin.or(inherited.safety_margin));
    let mut limits = keys.overridden_by(table, auto)?.rates(&defaults);
    limits.extend_from_slice(account_limits);

    Ok(ModelConfig {
        policy: ModelPolicy {
            name: name.into(),
            account: provider.as_ref().map(|it| it.name.clone()),
            quota,
            limits,
            safety_margin: safety_margin.unwrap_or(bare.policy.safety_margin),
            transit_allowance: table.read("transit_allowance", transit)?,
            concurrency: concurrency(table, profile)?,
            retry: retry.or(inherited.retry).policy(profile),
            overflow: table.read("overflow", Field::share)?,
            follows_provider,
            ..bare.policy
        },
        provider,
        estimate_multiplier: estimate_multiplier.unwrap_or(bare.estimate_multiplier),
        tokens_counted: table.read("tokens_counted", |it| it.choice("rule", &TOKENS_COUNTED))?,
        cached_tokens_counted: table.read("cached_tokens_counted", Field::boolean)?,
        upstream_model: table.read("upstream_model", upstream_model)?,
        prices: table.read("prices", money::prices)?,
        breaker: breaker.unwrap_or(bare.breaker),
        profile: profile.map(|it| it.name),
        names_time_zone: table.get("time_zone").is_some(),
    })
}

fn upstream_model(field: &Field<'_>) -> Result<SmolStr> {
    let name = field.string()?;
    if secret::has_key_prefix(name) {
        return Err(field.error(Problem::Secret));
    }
    field.check_name(name).map(|()| name.into())
}

#[derive(Clone, Copy, Default)]
struct ConcurrencyKeys {
    max: Option<u32>,
    adaptive: Option<bool>,
    ceiling: Option<u32>,
}

impl ConcurrencyKeys {
    fn policy(self, profile: Option<&Profile>) -> Option<Concurrency> {
        let max = NonZeroU32::new(self.max.or(profile.map(|it| it.max_concurrency))?)?;
        let implied = self.ceiling.is_some() || profile.is_some_and(|it| it.adaptive);
        let ceiling = self.ceiling.or(profile.map(|it| it.adaptive_ceiling));
        let ceiling = ceiling
            .and_then(NonZeroU32::new)
            .map_or(max, |it| it.max(max));
        Some(Concurrency {
            max,
            adaptive_ceiling: self.adaptive.unwrap_or(implied).then_some(ceiling),
        })
    }
}

fn concurrency(table: &Table<'_>, profile: Option<&Profile>) -> Result<Option<Concurrency>> {
    let keys = ConcurrencyKeys {
        max: table.read("max_concurrency", |it| it.integer(0..=MAX_CONCURRENCY))?,
        adaptive: table.read("adaptive_concurrency", Field::boolean)?,
        ceiling: table.read("adaptive_ceiling", |it| it.integer(1..=MAX_CONCURRENCY))?,
    };
    let policy = keys.policy(profile);
    match (policy, keys.adaptive, keys.ceiling) {
        (None, Some(true), _) => {
            Err(table.error_at("adaptive_concurrency", Problem::NothingToAdapt))
        }
        (None, None, Some(_)) => Err(table.error_at("adaptive_ceiling", Problem::NothingToAdapt)),
        (Some(Concurrency { max, .. }), _, Some(ceiling)) if ceiling < max.get() => {
            let floor_key = match keys.max {
                Some(_) => "`max_concurrency`",
                None => "the profile's `max_concurrency`",
            };
            Err(table.error_at("adaptive_ceiling", Problem::below(ceiling, floor_key, max)))
        }
        _ => Ok(policy),
    }
}
