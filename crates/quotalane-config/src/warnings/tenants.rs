//! Terms that a model cannot keep. A warning covers all of its tenants, however many they are.

use std::collections::BTreeSet;

use quotalane_core::{Allotment, Limit, ModelPolicy, Share, TenantPolicy, WhenEmpty};
use smol_str::SmolStr;

use crate::Settings;
use crate::display::{Count, rate, some_of};
use crate::models::WILDCARD;
use crate::tenants::{Group, groups};

/// Each model costs a pass over all tenants, and any tenant may name models of its own.
const MAX_UNLISTED_MODELS: usize = 64;

pub(super) fn find(config: &Settings, warnings: &mut Vec<String>) {
    let mut all = groups(&config.tenants);
    all.extend(config.tenants.unlisted.as_deref().map(|policy| Group {
        names: vec![WILDCARD],
        policy,
    }));
    let unlisted_models = unlisted_models(config, &all);
    let models = config.entries().map(|(_, model)| &model.policy);

    for model in models.chain(&unlisted_models) {
        let routes = config.routes.iter();
        let aliases = routes.filter(|(_, route)| route.pool.contains(&model.name));
        let aliases: Vec<_> = aliases.map(|(alias, _)| alias).collect();
        let is_limited = |tenant: &TenantPolicy| {
            let by_alias = aliases.iter().filter_map(|it| tenant.limits.get(*it));
            let mut limits = by_alias.flatten().chain(tenant.limits_for(&model.name));
            limits.any(Limit::is_rate)
        };
        let borrows = |it: &TenantPolicy| it.when_empty == WhenEmpty::Borrow && is_limited(it);

        let (name, mut has_empty_pool) = (&model.name, false);
        for limit in &model.limits {
            let parts = Allotment::new(limit, model);
            has_empty_pool |= parts.overflow == Some(0);
            if !limit.unstated.amount && parts.committed > parts.usable {
                let (usable, committed) = (Count(parts.usable), Count(parts.committed));
                warnings.push(format!(
                    "model `{name}` allows {}, of which {usable} are usable, but tenants are \
                     promised {committed}; lower their limits, or not all of them can be honoured \
                     at once",
                    rate(limit)
                ));
            }
        }
        if has_empty_pool && let Some(tenants) = names_of(&all, borrows) {
            warnings.push(format!(
                "the overflow pool of model `{name}` is empty, so there is nothing to borrow for \
                 {tenants}; set the model's `overflow`, or commit less of it"
            ));
        }
    }
    if let Some(tenants) = names_of(&all, divides_nothing) {
        warnings.push(format!(
            "a feature's `reserve` and `cap` are shares of its tenant's limits, but there are none \
             for {tenants}; add some under [tenants.NAME.models.\"*\"]"
        ));
    }
}

/// The models that tenants have limits on, and that only the entry for all others covers.
fn unlisted_models(config: &Settings, groups: &[Group<'_>]) -> Vec<ModelPolicy> {
    let Some(template) = &config.unlisted else {
        return Vec::new();
    };
    let only_model = |alias: &SmolStr| match &config.routes.get(alias)?.pool[..] {
        [model] => Some(model),
        _ => None,
    };
    let keys = groups.iter().flat_map(|it| it.policy.limits.keys());
    let names: BTreeSet<_> = keys
        .map(|name| only_model(name).unwrap_or(name))
        .filter(|name| *name != WILDCARD && !config.models.contains_key(*name))
        .filter(|name| !config.routes.contains_key(*name))
        .collect();
    let models = names.into_iter().take(MAX_UNLISTED_MODELS).map(|name| {
        let aliases = (config.routes.keys()).filter(|alias| only_model(alias) == Some(name));
        ModelPolicy {
            name: name.clone(),
            aliases: aliases.cloned().collect(),
            ..template.policy.clone()
        }
    });
    models.collect()
}

fn divides_nothing(tenant: &TenantPolicy) -> bool {
    let mut features = tenant.features.values();
    features.any(|it| it.reserve > Share::ZERO || it.cap.is_some())
        && tenant.limits.values().all(Vec::is_empty)
}

/// The tenants whose terms are `concerned`, if there are any.
fn names_of(groups: &[Group<'_>], concerned: impl Fn(&TenantPolicy) -> bool) -> Option<String> {
    let groups = groups.iter().filter(|it| concerned(it.policy));
    let names: Vec<_> = groups.flat_map(|it| &it.names).copied().collect();
    match names.len() {
        0 => None,
        1 => Some(format!("tenant {}", some_of(&names))),
        _ => Some(format!("tenants {}", some_of(&names))),
    }
}
