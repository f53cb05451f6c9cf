//! The metrics that are read off the runtime when they are exported.

use jiff::SignedDuration;
use metrics::gauge;
use quotalane_core::{Amount, LaneId, Reason, Sharing};

use crate::registry::{Registry, Target};
use crate::telemetry::metrics::names::{
    BREAKER_OPEN, BUDGET_FILL, COOLING_DOWN, FILL, IN_FLIGHT, LANE_FILL, LANE_HELD,
    MAX_CONCURRENCY, QUEUE_DEPTH, REPLICAS, STORE_UP, WITHHELD, describe,
};
use crate::telemetry::metrics::{MAX_TENANT_LABELS, label, labels};

pub(crate) fn record_gauges(registry: &Registry) {
    describe();
    // Models that share a label would overwrite each other.
    let models = registry.models();
    for model in models.iter().filter(|it| it.actors.labels.has_label) {
        record_model(model);
    }
    record_budgets(registry);
    let store = registry.store.status();
    gauge!(STORE_UP).set(u8::from(store.outage.is_none()));
    gauge!(REPLICAS).set(store.replicas as f64);
}

fn record_model(model: &Target) {
    let now = model.context.clock.now();
    let Some(snapshot) = model.actors.gauges.lock().as_mut().map(|it| it.at(now)) else {
        return;
    };
    // What it withholds fades with time, and is then right at the next reading.
    model.actors.limiter.wake();
    let of_model = |lane, more: &[_]| labels(&model.actors.labels, lane, more);
    let flag = |name, lane, is_set: bool| gauge!(name, of_model(lane, &[])).set(u8::from(is_set));
    let blocked_by = snapshot.blocked.as_ref().map(|blocked| blocked.reason);
    flag(COOLING_DOWN, None, blocked_by == Some(Reason::CoolingDown));
    flag(BREAKER_OPEN, None, model.breaker_open_until().is_some());
    if let Some(limit) = snapshot.concurrency {
        gauge!(MAX_CONCURRENCY, of_model(None, &[])).set(limit);
    }
    for (lane, load) in snapshot.lanes.iter().enumerate() {
        let lane = Some(LaneId(lane));
        gauge!(QUEUE_DEPTH, of_model(lane, &[])).set(load.queued as f64);
        gauge!(IN_FLIGHT, of_model(lane, &[])).set(load.in_flight as f64);
        flag(LANE_HELD, lane, load.hold.is_some());
    }
    for level in &snapshot.limits {
        let scope = match level.sharing {
            None => "model",
            Some(Sharing::Account(_)) => "account",
            Some(Sharing::Quota(_)) => "quota",
        };
        let per = SignedDuration::try_from(level.limit.per).unwrap_or(SignedDuration::MAX);
        let per = label("per", &format!("{per:#}"));
        let set = |name, lane, part: u64, whole: u64| {
            let resource = level.limit.resource.as_str();
            let mut labels = of_model(lane, &[("scope", scope), ("resource", resource)]);
            labels.push(per.clone());
            gauge!(name, labels).set(part as f64 / whole as f64);
        };
        set(FILL, None, level.used, level.capacity);
        // These are amounts for each window, and a bucket's capacity is only its burst.
        set(WITHHELD, None, level.withheld, level.limit.amount);
        for (lane, used) in level.used_by_lane.iter().enumerate() {
            set(LANE_FILL, Some(LaneId(lane)), *used, level.limit.amount);
        }
    }
}

fn record_budgets(registry: &Registry) {
    let (context, (tenants, ledger)) = (&registry.context, registry.tenants());
    let listed = (tenants.listed.keys()).filter(|_| tenants.listed.len() <= MAX_TENANT_LABELS);
    let owners = listed.map(Some).chain([None]);
    let now = context.clock.now();
    for budget in owners.flat_map(|tenant| tenants.budget_levels(now, &ledger, tenant)) {
        let unit = match budget.amount {
            Amount::Money(_) => "money",
            _ => "tokens",
        };
        let labels = vec![
            label("tenant", budget.tenant.as_deref().unwrap_or_default()),
            label("feature", budget.feature.as_deref().unwrap_or_default()),
            label("per", budget.per.as_str()),
            label("unit", unit),
        ];
        gauge!(BUDGET_FILL, labels).set(budget.fill());
    }
}
