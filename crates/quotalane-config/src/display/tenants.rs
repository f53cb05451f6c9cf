//! Prints the terms of tenants and features.

use std::fmt::{self, Display, Formatter};

use quotalane_core::{ANY_MODEL, Amount, Budget, Limit, TenantPolicy, Tenants, WhenEmpty};

use super::layout::{Count, or, rate_and_meter, some_of, write_fact, zone_name};
use crate::secret::Shown;
use crate::tenants::groups;

/// Nobody reads more, and there may be as many groups as tenants.
const GROUPS_SHOWN: usize = 100;

pub(super) fn write_tenants(f: &mut Formatter<'_>, tenants: &Tenants) -> fmt::Result {
    let groups = groups(tenants);
    let (shown, rest) = groups.split_at(groups.len().min(GROUPS_SHOWN));
    for group in shown {
        let plural = if group.names.len() > 1 { "s" } else { "" };
        writeln!(f, "\nTenant{plural} {}", some_of(&group.names))?;
        write_terms(f, group.policy)?;
    }
    if !rest.is_empty() {
        let count: usize = rest.iter().map(|it| it.names.len()).sum();
        writeln!(f, "\nTenants with other terms, not shown: {}", Count(count))?;
    }
    match &tenants.unlisted {
        Some(policy) => {
            writeln!(f, "\nEach tenant that is not listed")?;
            write_terms(f, policy)?;
        }
        None if groups.is_empty() => {}
        None => writeln!(f, "\nAny other tenant has no limits or budgets of its own.")?,
    }
    for (name, budgets) in &tenants.feature_budgets {
        writeln!(f, "\nFeature {name}, over all tenants")?;
        write_budgets(f, "budget", budgets)?;
    }
    Ok(())
}

fn write_terms(f: &mut Formatter<'_>, tenant: &TenantPolicy) -> fmt::Result {
    write_fact(f, "weight", Count(tenant.weight))?;
    let share = tenant.overflow_share;
    let when_empty = match tenant.when_empty {
        WhenEmpty::Queue => "waits".to_owned(),
        WhenEmpty::Refuse => "is refused".to_owned(),
        WhenEmpty::Borrow => format!("borrows up to {share} of the overflow pool"),
    };
    write_fact(f, "when empty", when_empty)?;
    write_budgets(f, "budget", &tenant.budgets)?;

    for (model, limits) in tenant.limits.iter().filter(|(it, _)| *it != ANY_MODEL) {
        write_limits(f, Shown::new(model), limits)?;
    }
    match tenant.limits.get(ANY_MODEL) {
        Some(limits) if tenant.limits.len() == 1 => write_limits(f, "each model", limits)?,
        Some(limits) => write_limits(f, "each other model", limits)?,
        None => {}
    }
    for (name, feature) in &tenant.features {
        let cap = or(feature.cap.map(|it| format!("cap {it}")), "no cap");
        let shares = format!("{name}: reserve {}, {cap}", feature.reserve);
        write_fact(f, "feature", shares)?;
        write_budgets(f, "  budget", &feature.budgets)?;
    }
    Ok(())
}

fn write_limits(f: &mut Formatter<'_>, model: impl Display, limits: &[Limit]) -> fmt::Result {
    if limits.is_empty() {
        return write_fact(f, "on", format_args!("{model}: no limits"));
    }
    write_fact(f, "on", model)?;
    (limits.iter()).try_for_each(|limit| write_fact(f, "  limit", rate_and_meter(limit)))
}

fn write_budgets(f: &mut Formatter<'_>, label: &str, budgets: &[Budget]) -> fmt::Result {
    budgets.iter().try_for_each(|budget| {
        let amount = match budget.amount {
            Amount::Tokens(tokens) => format!("{} tokens", Count(tokens)),
            money => format!("{money} in money"),
        };
        let then = match &budget.downgrade_to {
            Some(model) => format!("served by {}", Shown::new(model)),
            None => "refused".to_owned(),
        };
        let (per, zone) = (budget.per.as_str(), zone_name(&budget.zone));
        let rule = format!("{amount} per {per} in {zone}, then {then}");
        write_fact(f, label, rule)
    })
}
