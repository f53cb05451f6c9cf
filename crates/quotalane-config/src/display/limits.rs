//! Prints one limit of a model, and how the lanes divide it.

use std::fmt::{self, Formatter};

use quotalane_core::{Allotment, Limit, ModelPolicy, Sharing};
use quotalane_providers::Reporting;

use super::layout::{Count, NONE, or, rate_and_meter, write_table};
use crate::ModelConfig;

pub(super) fn write_limit(
    f: &mut Formatter<'_>,
    limit: &Limit,
    model: &ModelConfig,
) -> fmt::Result {
    let (policy, rate) = (&model.policy, rate_and_meter(limit));
    let allotment = (!limit.unstated.amount).then(|| Allotment::new(limit, policy));
    match &allotment {
        Some(allotment) => writeln!(f, "\n  {rate}: {} usable", Count(allotment.usable))?,
        None => writeln!(f, "\n  \"auto\" {rate}: as many as the provider reports")?,
    }
    match limit.shared.as_ref().map(|it| &it.among) {
        Some(Sharing::Account(name)) => writeln!(f, "    shared by the models of provider {name}")?,
        Some(Sharing::Quota(name)) => writeln!(f, "    shared by the models of quota {name}")?,
        None => {}
    }
    let may_show_meter = (model.reporting(limit)).is_none_or(|it| it == Reporting::InReplies);
    if limit.unstated.meter && policy.follows_provider && may_show_meter && !limit.is_daily() {
        let note =
            "no meter is stated, so it starts as a sliding window and is learned from replies";
        writeln!(f, "    {note}")?;
    }
    match allotment {
        Some(allotment) => write_amounts(f, &allotment, policy),
        None => write_shares(f, policy),
    }
}

fn write_amounts(
    f: &mut Formatter<'_>,
    allotment: &Allotment,
    policy: &ModelPolicy,
) -> fmt::Result {
    let has_tenants = !policy.tenants.listed.is_empty() || policy.tenants.unlisted.is_some();
    if let Some(overflow) = allotment.overflow.filter(|_| has_tenants) {
        let (committed, overflow) = (Count(allotment.committed), Count(overflow));
        let note = format!("{committed} committed to tenants, {overflow} in the overflow pool");
        writeln!(f, "    {note}")?;
    }

    let lanes = policy.lanes.iter().zip(&allotment.lanes);
    let rows = lanes.map(|(lane, part)| {
        let pace = allotment.pace.filter(|_| lane.paced);
        [
            ("lane", lane.name.to_string()),
            ("reserve", Count(part.reserve).to_string()),
            ("headroom", Count(part.headroom).to_string()),
            ("cap", or(part.cap.map(Count), NONE)),
            ("pace", or(pace.map(Count), NONE)),
            ("largest call", Count(part.largest_call).to_string()),
        ]
    });
    write_table(f, 4, rows)
}

/// For a limit whose amount is not known yet.
fn write_shares(f: &mut Formatter<'_>, policy: &ModelPolicy) -> fmt::Result {
    let rows = policy.lanes.iter().map(|lane| {
        [
            ("lane", lane.name.to_string()),
            ("reserve", lane.reserve.to_string()),
            ("cap", or(lane.cap, NONE)),
        ]
    });
    write_table(f, 4, rows)
}
