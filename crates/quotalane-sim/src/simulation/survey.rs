//! Learns what a config means by asking a gate, as any program could.

use quotalane::{Call, Config, Cost, Error, EventKind, Failure, Rate, Resource, Runtime, Usage};
use quotalane_runtime::layers::GateExt;

use super::SimulationError;
use super::bounds::DAY;
use super::driver::in_virtual_time;
use super::plan::{Model, Plan};
use super::render::units::{count, window};
use crate::emulator::{Charging, Limit, Shape, Unit};

/// One model, as a config sees it.
pub(super) struct Surveyed {
    /// With aliases resolved.
    pub(super) name: String,
    /// All of the config's, the top one first.
    pub(super) lanes: Vec<String>,
    /// Those with a stated amount.
    pub(super) limits: Vec<Limit>,
    pub(super) has_auto_limit: bool,
    pub(super) charging: Charging,
    pub(super) has_provider: bool,
    /// Its calls may go to more than one model.
    pub(super) is_routed: bool,
}

/// The answer for each of `models`, in their order.
pub(super) fn survey<'a>(
    config: &Config,
    models: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<Result<Surveyed, Error>>, SimulationError> {
    in_virtual_time(async {
        let runtime = Runtime::start(config.clone()).await?;
        let mut answers = Vec::new();
        for model in models {
            answers.push(ask(&runtime, model).await);
        }
        Ok(answers)
    })
}

async fn ask(runtime: &Runtime, model: &str) -> Result<Surveyed, Error> {
    let status = runtime.gate().status(model).await?;
    let stated = status.limits.iter().filter(|it| !it.is_auto);
    let limits = stated.filter_map(|it| emulate(it.limit));
    let charging = charging(runtime, model).await?;
    let permit = runtime.gate().acquire(Call::new(model).bypass()).await?;
    let first = permit.attempt();
    let second = permit.retry(Failure::from_status(503)).await;
    let falls_back = second.is_ok_and(|it| it.attempt().model() != first.model());
    let may_downgrade = !runtime.gate().registry().tenants_with_budgets().is_empty();
    Ok(Surveyed {
        has_provider: first.provider().is_some(),
        is_routed: falls_back || may_downgrade,
        limits: limits.collect(),
        has_auto_limit: status.limits.iter().any(|it| it.is_auto),
        lanes: status.lanes.into_iter().map(|it| it.lane).collect(),
        name: status.model,
        charging,
    })
}

/// Sliding is the strictest shape. Daily limits reset or refill, so they get the loosest.
fn emulate(rate: Rate) -> Option<Limit> {
    let unit = match rate.resource {
        Resource::Requests => Unit::Requests,
        Resource::Tokens => Unit::Tokens,
        Resource::InputTokens => Unit::InputTokens,
        Resource::OutputTokens => Unit::OutputTokens,
        _ => return None,
    };
    let limit = Limit::sliding(unit, rate.amount, rate.per);
    if rate.per < DAY {
        return Some(limit);
    }
    Some(limit.shaped(Shape::TokenBucket))
}

/// Makes a call of known usage, and tells the rule by what stays charged.
async fn charging(runtime: &Runtime, model: &str) -> Result<Charging, Error> {
    let usage = Usage::new(1_000, 10).cached_tokens(500);
    let call = Call::new(model).input_tokens(1).output_tokens(100).bypass();
    let permit = runtime.gate().acquire(call).await?;
    let mut events = runtime.events();
    permit.complete(usage);
    let settled = std::iter::from_fn(|| events.try_recv()).find_map(|event| match event.kind {
        EventKind::QuotaSettled { charged, .. } => Some(charged),
        _ => None,
    });
    let rule = |charged: Cost| {
        if charged.tokens == charged.input_tokens {
            Charging::Input
        } else if charged.output_tokens > usage.output_tokens {
            Charging::InputAndCap
        } else if charged.input_tokens < usage.input_tokens {
            Charging::UncachedThenOutput
        } else {
            Charging::Total
        }
    };
    Ok(settled.map(rule).unwrap_or_default())
}

/// Where the config and the provider disagree on a limit. It may be meant, but it decides the figures.
pub(super) fn mismatches(plan: &Plan) -> Result<Vec<String>, SimulationError> {
    let models = &plan.models;
    let answers = survey(&plan.config, models.iter().map(|it| it.name.as_str()))?;
    let mut warnings = Vec::new();
    for (model, answer) in models.iter().zip(answers) {
        if let Some(configured) = answer.ok().filter(|it| it.name == model.name) {
            warnings.extend(compare(model, &configured));
        }
    }
    Ok(warnings)
}

fn compare(model: &Model, surveyed: &Surveyed) -> Vec<String> {
    let configured = &surveyed.limits;
    let (name, enforced) = (&model.name, &model.provider.limits);
    if enforced.is_empty() && (surveyed.has_auto_limit || !configured.is_empty()) {
        return vec![format!(
            "the provider has no limits for {name:?}; give them under [provider.models]"
        )];
    }
    let differs = |limit: &Limit| {
        let (stated, real) = (tightest(configured, limit)?, tightest(enforced, limit)?);
        (limit.amount == real && stated != real).then(|| {
            let (stated, real) = (count(stated), count(real));
            let (unit, per) = (limit.unit, window(limit.per));
            format!("the config gives {name:?} {stated} {unit} per {per}, and the provider {real}")
        })
    };
    enforced.iter().filter_map(differs).collect()
}

/// A model's own limit, its quota's and its account's may all have one unit and window.
fn tightest(limits: &[Limit], like: &Limit) -> Option<u64> {
    let alike = (limits.iter()).filter(|it| (it.unit, it.per) == (like.unit, like.per));
    alike.map(|it| it.amount).min()
}
