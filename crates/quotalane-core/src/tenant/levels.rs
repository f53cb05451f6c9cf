//! Looks at a tenant without charging it.

use smol_str::SmolStr;

use super::budgets::BudgetMeter;
use super::own_limit::{Part, Peers};
use super::{ANY_MODEL, Tenants};
use crate::ledger::{ModelLedger, Role, Scope, SharedLedger};
use crate::{BudgetLevel, Moment, Rate};

/// How one limit of a tenant stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TenantLevel {
    /// The model or alias that it is for.
    pub model: SmolStr,
    /// The limit, or `None` for the one on calls in flight.
    pub limit: Option<Rate>,
    /// The most that it holds.
    pub capacity: u64,
    /// What is spent or reserved.
    pub used: u64,
}

impl Tenants {
    /// The names that `tenant` has limits under, then those of `models` that it has none under.
    pub fn limited_names(&self, tenant: &str, models: &[SmolStr]) -> Vec<SmolStr> {
        let Some(terms) = self.policy(tenant) else {
            return Vec::new();
        };
        let named = terms.limits.keys().filter(|name| *name != ANY_MODEL);
        let others = models
            .iter()
            .filter(|name| !terms.limits.contains_key(*name));
        named.chain(others).cloned().collect()
    }

    /// The limits of `tenant` for an alias, or for a model that does not run.
    pub fn shared_levels(
        &self,
        now: Moment,
        ledger: &SharedLedger,
        tenant: &str,
        name: &SmolStr,
    ) -> Vec<TenantLevel> {
        self.limit_levels(now, &ledger.into(), tenant, name)
    }

    pub(crate) fn limit_levels(
        &self,
        now: Moment,
        ledger: &ModelLedger,
        tenant: &str,
        model: &SmolStr,
    ) -> Vec<TenantLevel> {
        let limits = self
            .policy(tenant)
            .map_or(&[][..], |it| it.limits_for(model));
        let (among, scope) = (
            Peers {
                now,
                ledger,
                limits,
            },
            Scope::Tenant(tenant, model),
        );
        let levels = limits.iter().map(|limit| {
            let part = Part::open(among, scope, Role::Main, limit, limit.amount);
            TenantLevel {
                model: model.clone(),
                limit: part.rate(),
                capacity: part.capacity(),
                used: part.used(now, ledger),
            }
        });
        levels.collect()
    }

    /// The budgets of `tenant` and its features, or for `None` those of features over all tenants.
    pub fn budget_levels(
        &self,
        now: Moment,
        ledger: &SharedLedger,
        tenant: Option<&SmolStr>,
    ) -> Vec<BudgetLevel> {
        let ledger = &ledger.into();
        let lists: Vec<_> = match tenant.map(|name| self.policy(name)) {
            None => (self
                .feature_budgets
                .iter()
                .map(|(name, it)| (Some(name), it)))
            .collect(),
            Some(None) => Vec::new(),
            Some(Some(terms)) => {
                let features = terms
                    .features
                    .iter()
                    .map(|(name, it)| (Some(name), &it.budgets));
                [(None, &terms.budgets)]
                    .into_iter()
                    .chain(features)
                    .collect()
            }
        };
        let levels = lists.into_iter().flat_map(|(feature, budgets)| {
            let open = move |budget| BudgetMeter::open(now, ledger, (tenant, feature), budget);
            budgets
                .iter()
                .map(move |budget| open(budget).level(now, ledger))
        });
        levels.collect()
    }
}
