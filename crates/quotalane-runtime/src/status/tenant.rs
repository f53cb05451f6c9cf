//! How a tenant and the budgets stand at one moment.

use std::fmt;

use jiff::Timestamp;
use quotalane_core::{Amount, BudgetLevel, Period, TenantLimitStatus};
use serde::{Deserialize, Serialize};

/// How a tenant stands at one moment, over all models.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TenantStatus {
    /// Its calls that are waiting.
    pub queued: usize,
    /// Its calls that hold a permit.
    pub in_flight: usize,
    /// How full each of its own limits is.
    pub limits: Vec<TenantLimitStatus>,
    /// Its budgets, and those of its features.
    pub budgets: Vec<BudgetStatus>,
}

/// How one budget stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BudgetStatus {
    /// Whose it is. `None` for a feature's budget over all tenants.
    pub tenant: Option<String>,
    /// The feature that it is for, if it is not the whole tenant's.
    pub feature: Option<String>,
    /// How often it starts afresh.
    pub per: Period,
    /// What it allows.
    pub amount: Amount,
    /// What is spent or reserved.
    pub used: Amount,
    /// When it next starts afresh.
    pub resets_at: Timestamp,
}

impl fmt::Display for BudgetStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the budget of {} a {}", self.amount, self.per)?;
        if let Some(feature) = &self.feature {
            write!(f, " for feature {feature:?}")?;
        }
        if let Some(tenant) = &self.tenant {
            write!(f, " of tenant {tenant:?}")?;
        }
        let (used, until) = (self.used, self.resets_at);
        write!(f, ", of which {used} is used until {until}")
    }
}

impl BudgetStatus {
    pub(crate) fn new(level: &BudgetLevel) -> Self {
        Self {
            tenant: level.tenant.as_deref().map(str::to_owned),
            feature: level.feature.as_deref().map(str::to_owned),
            per: level.per,
            amount: level.amount,
            used: level.used,
            resets_at: level.resets.into(),
        }
    }
}
