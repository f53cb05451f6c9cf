//! Puts what the actors answer in the caller's terms.

use std::collections::BTreeMap;

use quotalane_config::Mode;
use quotalane_core::{Reason, Sharing, Snapshot};
use smol_str::SmolStr;

use crate::registry::{Registry, Target};
use crate::status::{LaneStatus, LimitStatus, Scope, State, Status, TenantStatus};

impl Status {
    pub(super) fn new(target: &Target, snapshot: Snapshot) -> Self {
        let clock = &target.context.clock;
        let blocked = snapshot.blocked.filter(|_| target.mode == Mode::Enforce);
        let state = blocked.map_or(State::Ready, |blocked| {
            let retry_at = clock.instant(blocked.retry_at);
            match blocked.reason {
                Reason::CoolingDown => State::CoolingDown { until: retry_at },
                Reason::NoPermits => State::NoPermits,
                Reason::StoreUnavailable => State::StoreUnavailable,
                _ => State::OverLimit { retry_at },
            }
        });
        let limits = snapshot.limits.iter().map(|level| LimitStatus {
            limit: level.limit,
            is_auto: level.is_auto,
            in_effect: level.in_effect,
            learned: level.learned.describe(level.limit.per),
            scope: match &level.sharing {
                None => Scope::Model,
                Some(Sharing::Account(provider)) => Scope::Account(provider.to_string()),
                Some(Sharing::Quota(quota)) => Scope::Quota(quota.to_string()),
            },
            capacity: level.capacity,
            withheld: level.withheld,
            used: level.used,
        });
        let lanes = target.lanes.open.iter().map(|&lane| {
            let (load, levels) = (&snapshot.lanes[lane.0], snapshot.limits.iter());
            LaneStatus {
                lane: target.lanes.policies[lane.0].name.to_string(),
                queued: load.queued,
                in_flight: load.in_flight,
                used: levels.map(|level| level.used_by_lane[lane.0]).collect(),
                held: load.hold.as_ref().map(|hold| hold.reason),
            }
        });
        Self {
            model: target.name.to_string(),
            state,
            limits: limits.collect(),
            lanes: lanes.collect(),
            queued: snapshot.lanes.iter().map(|load| load.queued).sum(),
            in_flight: snapshot.lanes.iter().map(|load| load.in_flight).sum(),
            max_concurrency: snapshot.concurrency,
            breaker_open_until: target.breaker_open_until().map(|at| clock.instant(at)),
        }
    }
}

impl TenantStatus {
    /// It asks one actor at a time, and each answers without a walk through its waiters.
    pub(super) async fn new(registry: &Registry, tenant: &SmolStr) -> Self {
        let (mut queued, mut in_flight, mut of_models) = (0, 0, BTreeMap::new());
        for model in registry.models() {
            // One that is past its restart limit has nothing to add.
            if let Ok((held, levels)) = model.tenant(tenant).await {
                in_flight += held;
                queued += model.waiting_of(tenant).await.unwrap_or(0);
                of_models.insert(model.name.clone(), levels);
            }
        }
        let ((tenants, ledger), now) = (registry.tenants(), registry.context.clock.now());
        let models: Vec<_> = of_models.keys().cloned().collect();
        let names = tenants.limited_names(tenant, &models);
        let limits = names.into_iter().flat_map(|name| {
            (of_models.remove(&name))
                .unwrap_or_else(|| tenants.shared_levels(now, &ledger, tenant, &name))
        });
        Self {
            queued,
            in_flight,
            limits: limits.collect(),
            budgets: registry.budgets_of(Some(tenant)),
        }
    }
}
