//! Looks at a tenant without charging it.

use smol_str::SmolStr;

use super::budgets::BudgetMeter;
use super::own_limit::{Part, Peers};
use super::{ANY_MODEL, Tenants};
use crate::ledger::{ModelLedger, Role, Scope, SharedLedger};
use crate::{Budget, BudgetLevel, Moment, Rate};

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
        let among = Peers {
            now,
            ledger,
            limits,
        };
        let scope = Scope::Tenant(tenant, model);
        let levels = limits.iter().map(|limit| {
            Part::open(among, scope, Role::Main, limit, limit.amount).level(now, ledger, model)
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
        let mut levels = Vec::new();
        let mut add = |feature, budgets: &[Budget]| {
            let open = |budget| BudgetMeter::open(now, ledger, (tenant, feature), budget);
            levels.extend(budgets.iter().map(|it| open(it).level(now, ledger)));
        };
        if tenant.is_none() {
            for (name, budgets) in &self.feature_budgets {
                add(Some(name), budgets);
            }
        } else if let Some(terms) = tenant.and_then(|name| self.policy(name)) {
            add(None, &terms.budgets);
            for (name, feature) in &terms.features {
                add(Some(name), &feature.budgets);
            }
        }
        levels
    }
}
