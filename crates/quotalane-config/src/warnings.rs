//! Settings that are legal but probably not meant.

mod tenants;

use quotalane_core::{MeterKind, Share};
use quotalane_providers::Reporting;

use crate::display::{Count, rate};
use crate::{Mode, ModelConfig, Settings};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Warning<'a> {
    #[error("`mode = \"{0}\"`: no call is limited")]
    NotEnforced(&'static str),
    #[error("the config sets nothing, so every model gets the `prod` profile")]
    Empty,
    #[error("lane `{0}` has no `reserve`, so lower lanes can leave it nothing")]
    NoReserve(&'a str),
    #[error("lane `{0}` is not paced, so its bursts can make higher lanes wait a whole window")]
    NotPaced(&'a str),
    #[error("model `{0}` has no limit of any kind")]
    Unlimited(&'a str),
    #[error("model `{0}` has a `time_zone` but no calendar limit; see `daily_meter`")]
    UnusedTimeZone(&'a str),
    #[error(
        "model `{model}` has \"auto\" for {limit}, which its provider does not report as a rule; \
         give that limit a number, or remove it"
    )]
    AutoUnreported { model: &'a str, limit: String },
    #[error(
        "model `{model}` has \"auto\" for {limit}, which its provider reports only in a 429, so \
         calls start slowly and some are refused; give that limit a number"
    )]
    AutoOnlyInRefusals { model: &'a str, limit: String },
    #[error("no model draws on quota `{0}`; add `quota = \"{0}\"` to the models that share it")]
    UnusedQuota(&'a str),
    #[error(
        "model `{model}` allows {limit}, of which {usable} are usable, but tenants are promised \
         {committed}; lower their limits, or not all of them can be honoured at once"
    )]
    Overcommitted {
        model: String,
        limit: String,
        usable: Count<u64>,
        committed: Count<u64>,
    },
    #[error(
        "the overflow pool of model `{model}` is empty, so there is nothing to borrow for \
         {tenants}; set the model's `overflow`, or commit less of it"
    )]
    NothingToBorrow { model: String, tenants: String },
    #[error(
        "model `{0}` is one of several on a route, and its provider has a key but no `base_url`, \
         so the key goes to whichever host an HTTP request names"
    )]
    KeyWithoutHost(&'a str),
    #[error(
        "a feature's `reserve` and `cap` are shares of its tenant's limits, but there are none \
         for {0}; add some under [tenants.NAME.models.\"*\"]"
    )]
    NothingToDivide(String),
}

pub(crate) fn find(config: &Settings) -> impl Iterator<Item = Warning<'_>> {
    let priorities = || config.lanes().map(|lane| lane.priority);
    let (top, bottom) = (priorities().min(), priorities().max());
    let lanes = config.lanes().filter_map(move |lane| {
        let name = &lane.name;
        if Some(lane.priority) == top {
            (top != bottom && lane.reserve == Share::ZERO).then_some(Warning::NoReserve(name))
        } else {
            (!lane.paced).then_some(Warning::NotPaced(name))
        }
    });
    let models = config
        .entries()
        .flat_map(|(name, it)| for_model(name, it).into_iter().chain(for_auto(name, it)));
    let mode = match config.mode {
        Mode::Enforce => None,
        Mode::Observe => Some(Warning::NotEnforced("observe")),
        Mode::Off => Some(Warning::NotEnforced("off")),
    };
    let empty = config.sets_nothing.then_some(Warning::Empty);
    let quotas = (config.unused_quotas.iter()).map(|it| Warning::UnusedQuota(it));
    let general = mode.or(empty).into_iter().chain(lanes).chain(models);
    let keys = config.entries().filter(|(name, model)| {
        let is_loose =
            (model.provider.iter()).any(|it| it.api_key_env.is_some() && it.base_url.is_none());
        let mut routes = config
            .routes
            .values()
            .filter(|it| it.pool.len() + it.fallback.len() > 1);
        is_loose
            && routes.any(|it| {
                it.pool
                    .iter()
                    .chain(&it.fallback)
                    .any(|member| member == name)
            })
    });
    let keys = keys.map(|(name, _)| Warning::KeyWithoutHost(name));
    general
        .chain(quotas)
        .chain(keys)
        .chain(tenants::find(config))
}

fn for_auto<'a>(name: &'a str, model: &'a ModelConfig) -> impl Iterator<Item = Warning<'a>> {
    let auto = model.policy.limits.iter().filter(|it| it.unstated.amount);
    auto.filter_map(move |limit| {
        let (reporting, limit) = (model.reporting(limit)?, rate(limit));
        match reporting {
            Reporting::InReplies => None,
            Reporting::InRefusals => Some(Warning::AutoOnlyInRefusals { model: name, limit }),
            Reporting::Unreported => Some(Warning::AutoUnreported { model: name, limit }),
        }
    })
}

fn for_model<'a>(name: &'a str, model: &ModelConfig) -> Option<Warning<'a>> {
    let limits = &model.policy.limits;
    if limits.is_empty() && model.policy.concurrency.is_none() {
        return Some(Warning::Unlimited(name));
    }
    let mut own = limits.iter().filter(|it| it.shared.is_none());
    let has_calendar = own.any(|it| matches!(it.meter, MeterKind::Calendar { .. }));
    (model.names_time_zone && !has_calendar).then_some(Warning::UnusedTimeZone(name))
}
