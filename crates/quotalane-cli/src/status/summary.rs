//! A gateway's status as tables.

use std::fmt::{self, Display, Formatter};

use quotalane::jobs::JobCounts;
use quotalane_gateway::monitor::{Budget, Feature, Lane, Limit, Model, Overview};

use crate::text::{grid, inert, percent};

const UNITS: [(&str, u64); 4] = [
    ("d", 86_400_000),
    ("h", 3_600_000),
    ("m", 60_000),
    ("s", 1_000),
];

pub(super) fn write(f: &mut Formatter<'_>, overview: &Overview) -> fmt::Result {
    let (version, uptime) = (inert(&overview.version), time(overview.uptime_ms));
    writeln!(f, "Quotalane {version}, up {uptime}")?;
    let store = &overview.store;
    write!(f, "Store: {}", inert(&store.url))?;
    if store.replicas > 1 {
        write!(f, ", shared by {} replicas", store.replicas)?;
    }
    match &store.outage {
        Some(cause) => writeln!(f, ", LOST: {}", inert(cause))?,
        None => writeln!(f)?,
    }
    let has_any = |it: &JobCounts| it.unfinished() + it.finished() > 0;
    if let Some(jobs) = overview.jobs.filter(has_any) {
        f.write_str(&crate::jobs::tally(jobs))?;
    }
    if overview.models.is_empty() {
        writeln!(f, "\nNo model has been called yet.")?;
    }
    for model in &overview.models {
        write_model(f, model)?;
    }
    if let omitted @ 1.. = overview.models_omitted {
        writeln!(f, "\nLess busy models that are not shown: {omitted}")?;
    }
    if !overview.features.is_empty() {
        writeln!(f, "\nTop features, last 3 hours")?;
        #[rustfmt::skip]
            let headings = ["feature", "model", "tokens", "share", "calls", "mean wait", "refused", "429s"];
        grid(2, headings, overview.features.iter().map(feature)).fmt(f)?;
    }
    if !overview.budgets.is_empty() {
        let so_far = (!overview.budgets_complete).then_some(", of the tenants seen so far");
        writeln!(f, "\nFullest budgets{}", so_far.unwrap_or_default())?;
        let headings = ["tenant", "feature", "per", "used", "of", "full", "resets"];
        grid(3, headings, overview.budgets.iter().map(budget)).fmt(f)?;
    }
    Ok(())
}

fn write_model(f: &mut Formatter<'_>, model: &Model) -> fmt::Result {
    let state = inert(&words(&model.state));
    write!(f, "\n{}: {state}", inert(&model.name))?;
    if let Some(ms) = model.ready_in_ms {
        write!(f, " for {}", time(ms))?;
    }
    if let Some(ms) = model.next_probe_in_ms {
        write!(f, ", breaker open, next probe in {}", time(ms))?;
    }
    if let Some(most) = model.max_concurrency {
        write!(f, ", {} of {most} in flight", model.in_flight)?;
    }
    writeln!(f)?;
    let headings = ["limit", "used", "usable", "full", "withheld"];
    grid(1, headings, model.limits.iter().map(limit)).fmt(f)?;
    for limit in &model.limits {
        if let Some(learned) = &limit.learned {
            let (unit, learned) = (inert(&unit(limit)), inert(learned));
            writeln!(f, "  learned of {unit}: {learned}")?;
        }
    }
    #[rustfmt::skip]
    let headings = ["lane", "quota", "waiting", "in flight", "served/min", "p50 wait", "p99 wait"];
    grid(1, headings, model.lanes.iter().map(lane)).fmt(f)
}

fn limit(limit: &Limit) -> [String; 5] {
    let (unit, used) = (unit(limit), limit.used.to_string());
    // A gateway of an earlier release has no `in_effect`.
    let amount = limit.in_effect.unwrap_or(limit.amount);
    let name = match (limit.is_auto, limit.in_effect) {
        (true, None) => {
            let name = format!("auto {unit}, not told yet");
            return [name, used, "-".into(), "-".into(), "-".into()];
        }
        (true, Some(_)) => format!("{amount} {unit}, auto"),
        (false, _) if amount != limit.amount => format!("{amount} {unit}, config {}", limit.amount),
        (false, _) => format!("{amount} {unit}"),
    };
    [
        name,
        used,
        limit.capacity.to_string(),
        percent(limit.used as f64 / limit.capacity.max(1) as f64),
        limit.withheld.to_string(),
    ]
}

/// As in "tokens per 1m (quota mini)".
fn unit(limit: &Limit) -> String {
    let unit = (UNITS.into_iter()).find(|(_, size)| limit.per_ms.is_multiple_of(*size));
    let (unit, size) = unit.unwrap_or(("ms", 1));
    let (resource, per) = (words(&limit.resource), limit.per_ms / size);
    let shared = (limit.scope_name.as_ref()).map(|name| format!(" ({} {name})", limit.scope));
    format!("{resource} per {per}{unit}{}", shared.unwrap_or_default())
}

fn lane(lane: &Lane) -> [String; 7] {
    let held = lane.held.as_ref().map(|why| format!(" ({})", words(why)));
    let wait = |ms| match lane.waits.calls {
        0 => "-".to_owned(),
        _ => time(ms),
    };
    [
        format!("{}{}", lane.name, held.unwrap_or_default()),
        percent(lane.fill),
        lane.queued.to_string(),
        lane.in_flight.to_string(),
        lane.waits.calls.to_string(),
        wait(lane.waits.p50_ms),
        wait(lane.waits.p99_ms),
    ]
}

fn feature(feature: &Feature) -> [String; 8] {
    [
        (feature.name.clone()).unwrap_or_else(|| format!("({})", feature.kind)),
        feature.model.as_deref().unwrap_or("(others)").to_owned(),
        feature.tokens.to_string(),
        percent(feature.share),
        feature.calls.to_string(),
        time(feature.mean_wait_ms),
        feature.rejected.to_string(),
        feature.rate_limited.to_string(),
    ]
}

fn budget(budget: &Budget) -> [String; 7] {
    let status = &budget.status;
    [
        status.tenant.as_deref().unwrap_or("(all)").to_owned(),
        status.feature.as_deref().unwrap_or("(all)").to_owned(),
        status.per.as_str().to_owned(),
        status.used.to_string(),
        status.amount.to_string(),
        percent(budget.fill),
        status.resets_at.strftime("%m-%d %H:%M UTC").to_string(),
    ]
}

fn words(name: &str) -> String {
    name.replace('_', " ")
}

fn time(ms: u64) -> String {
    match UNITS.into_iter().find(|(_, size)| ms >= *size) {
        Some((unit, size)) => format!("{:.1}{unit}", ms as f64 / size as f64),
        None if ms == 0 => "0".to_owned(),
        None => format!("{ms}ms"),
    }
}
