//! `[quotas.NAME]`

use std::collections::{BTreeMap, HashMap};

use quotalane_core::{Limit, ModelPolicy, Share, Sharing};
use smol_str::SmolStr;

use crate::error::{Problem, Result};
use crate::limits::{Auto, LimitDefaults, LimitKeys};
use crate::table::{Field, Table};
use crate::{ModelConfig, ProviderConfig, schema};

const MAX_QUOTAS: usize = 1024;

/// Limits that several models draw on together.
pub(crate) struct Quotas(BTreeMap<SmolStr, LimitKeys>);

impl Quotas {
    pub(crate) fn read(root: &Table<'_>) -> Result<Self> {
        let tables = root.named_tables("quotas", schema::QUOTA, MAX_QUOTAS)?;
        let quotas = tables.into_iter().map(|(name, table)| {
            let keys = LimitKeys::default().overridden_by(&table, Auto::Allowed)?;
            if keys.limits_nothing() {
                return Err(table.error(Problem::EmptyQuota));
            }
            Ok((name.into(), keys))
        });
        quotas.collect::<Result<_>>().map(Self)
    }

    /// The quota that a model's `quota` key names.
    pub(crate) fn named_by(&self, field: &Field<'_>) -> Result<(&SmolStr, &LimitKeys)> {
        let advice = "add a [quotas.NAME] table by that name, with its limits";
        field.entry("quota", &self.0, advice)
    }

    /// Adds each quota's limits to its models'. Returns the quotas that no model names.
    pub(crate) fn share_among(
        &self,
        models: &mut BTreeMap<SmolStr, ModelConfig>,
        safety_margin: Option<Share>,
    ) -> Vec<SmolStr> {
        let mut unused = Vec::new();
        for (name, keys) in &self.0 {
            let is_member = |model: &&mut ModelConfig| model.policy.quota.as_ref() == Some(name);
            let members: Vec<_> = models.values_mut().filter(is_member).collect();
            let mut apis =
                (members.iter()).map(|it| it.provider.as_ref().map(ProviderConfig::api_of_quotas));
            let Some(first_api) = apis.next() else {
                unused.push(name.clone());
                continue;
            };
            // All members need the same meter, so an API's habits count only if they all have it.
            let api = first_api.filter(|_| apis.all(|api| api == first_api));
            let defaults = LimitDefaults::of_provider(api, safety_margin);
            let limits = keys.shared(&defaults, &Sharing::Quota(name.clone()), safety_margin);
            for member in members {
                member.policy.limits.extend_from_slice(&limits);
            }
        }
        unused
    }
}

/// Only what tenants state is promised of an `"auto"` limit: a share of the amount that stands in
/// for it would dwarf the true one.
fn promised(policy: &ModelPolicy, limit: &Limit) -> u64 {
    let mut limit = limit.clone();
    if limit.unstated.amount {
        limit.amount = 0;
    }
    policy.promised(&limit)
}

/// Tells every model what is promised to tenants of the limits that it shares, on all their models.
pub(crate) fn sum_commitments(
    models: &mut BTreeMap<SmolStr, ModelConfig>,
    unlisted: &mut Option<ModelConfig>,
) {
    let name = |limit: &Limit| {
        let among = limit.shared.as_ref()?.among.clone();
        Some((among, limit.resource, limit.per))
    };
    let mut sums = HashMap::<_, u64>::new();
    for policy in models.values().map(|model| &model.policy) {
        for (limit, name) in policy.limits.iter().filter_map(|it| Some((it, name(it)?))) {
            let sum = sums.entry(name).or_default();
            *sum = sum.saturating_add(promised(policy, limit));
        }
    }
    for limit in (models.values_mut().chain(unlisted)).flat_map(|model| &mut model.policy.limits) {
        let sum = name(limit).and_then(|name| sums.get(&name));
        if let (Some(shared), Some(sum)) = (&mut limit.shared, sum) {
            shared.committed = *sum;
        }
    }
}
