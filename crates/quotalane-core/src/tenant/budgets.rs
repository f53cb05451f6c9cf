//! Budgets as meters, so that a call is charged to them in the same debit as to its limits.

use smol_str::SmolStr;

use crate::ledger::{Amendment, Debit, OpenMeter, Role, Scope, SharedLedger};
use crate::meter::{Level, MeterSpec};
use crate::{Amount, Budget, BudgetLevel, Limit, Moment, Period, Resource, Share, Spend};

const WARN_AT: Share = Share::percent(80);

#[derive(Debug)]
pub(super) struct BudgetMeter {
    budget: Budget,
    tenant: Option<SmolStr>,
    feature: Option<SmolStr>,
    meter: OpenMeter,
}

/// Whose budget it is: a tenant's, a feature's, or that of one feature of one tenant.
pub(super) type Owner<'a> = (Option<&'a SmolStr>, Option<&'a SmolStr>);

impl BudgetMeter {
    pub(super) fn open(
        now: Moment,
        ledger: &SharedLedger,
        owner: Owner<'_>,
        budget: &Budget,
    ) -> Self {
        let role = match budget.amount {
            Amount::Tokens(_) => Role::Main,
            Amount::Money(_) => Role::Money,
        };
        Self {
            budget: budget.clone(),
            tenant: owner.0.cloned(),
            feature: owner.1.cloned(),
            meter: open(now, ledger, owner, budget, (role, budget.amount.units())),
        }
    }

    pub(super) fn debit(&self, model: &str, spend: Spend) -> Debit {
        let amount = self.budget.amount.units_of(spend);
        let is_downgrade = self.budget.downgrade_to.as_deref() == Some(model);
        // A call without an estimate will still spend something.
        let floor = (!is_downgrade).then_some(Level::from(amount == 0));
        self.meter.debit(amount, floor)
    }

    pub(super) fn amendment(&self, from: Spend, to: Spend) -> Amendment {
        let amount = self.budget.amount;
        (self.meter).amendment(amount.units_of(from), amount.units_of(to))
    }

    pub(super) fn level(&self, now: Moment) -> BudgetLevel {
        let amount = self.budget.amount;
        let beyond_full = Level::from(amount.units()) + 1;
        BudgetLevel {
            tenant: self.tenant.clone(),
            feature: self.feature.clone(),
            per: self.budget.per,
            amount,
            used: amount.with_units(self.meter.used(now, amount.units())),
            resets: (self.meter.ready_at(now, beyond_full)).unwrap_or(Moment::NEVER),
            downgrade_to: self.budget.downgrade_to.clone(),
        }
    }

    /// The budget's level, the first time in a period that it is found 80% spent.
    pub(super) fn warning(&self, now: Moment, ledger: &SharedLedger) -> Option<BudgetLevel> {
        let units = self.budget.amount.units();
        if self.meter.used(now, units) < WARN_AT.of(units) {
            return None;
        }
        // The mark is a meter too, so it resets with the budget and all models see it.
        let money = matches!(self.budget.amount, Amount::Money(_));
        let owner = (self.tenant.as_ref(), self.feature.as_ref());
        let mark = open(
            now,
            ledger,
            owner,
            &self.budget,
            (Role::Warned { money }, 1),
        );
        mark.take(now, 1, Some(0)).then(|| self.level(now))
    }
}

fn open(
    now: Moment,
    ledger: &SharedLedger,
    (tenant, feature): Owner<'_>,
    budget: &Budget,
    (role, capacity): (Role<'_>, u64),
) -> OpenMeter {
    let name = |name: Option<_>| name.map_or("", SmolStr::as_str);
    let nominal_window = match budget.per {
        Period::Day => Limit::DAY,
        Period::Month => Limit::DAY * 30,
    };
    let spec = MeterSpec::Calendar {
        capacity,
        period: budget.per,
        zone: budget.zone.clone(),
    };
    let scope = Scope::Budget(name(tenant), name(feature));
    ledger.open(
        now,
        (scope, role),
        (Resource::Tokens, nominal_window),
        &spec,
    )
}
