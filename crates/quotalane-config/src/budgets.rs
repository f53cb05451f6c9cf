//! `budgets` lists, and `[features.NAME]`

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use quotalane_core::{Amount, Budget, Period};
use smol_str::SmolStr;

use crate::catalog::Catalog;
use crate::error::{Problem, Result};
use crate::models::WILDCARD;
use crate::schema;
use crate::table::{Field, Table};

const MAX_FEATURES: usize = 4096;
/// More than there are kinds, so that one too many is reported as the duplicate that it is.
const MAX_ENTRIES: usize = 16;
const PERIODS: [(&str, Period); 2] = [("day", Period::Day), ("month", Period::Month)];

/// A table has at most one budget of each kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    is_monthly: bool,
    is_money: bool,
}

#[derive(Clone)]
struct Entry {
    /// `None` drops the tier's budget of this kind.
    amount: Option<Amount>,
    per: Period,
    zone: Option<TimeZone>,
    downgrade_to: Option<SmolStr>,
}

/// The budgets that a table states, on top of its tier's.
#[derive(Clone, Default)]
pub(crate) struct BudgetKeys(BTreeMap<Kind, Entry>);

impl BudgetKeys {
    /// These budgets, with the `budgets` of `table` in place of those of the same kind.
    pub(crate) fn overridden_by(
        mut self,
        table: &Table<'_>,
        catalog: &Catalog<'_>,
    ) -> Result<Self> {
        let entries = table.read("budgets", |it| it.tables(schema::BUDGET, MAX_ENTRIES))?;
        let mut own = BTreeMap::new();
        for table in entries.unwrap_or_default() {
            let (kind, entry) = read_entry(&table, catalog)?;
            if own.insert(kind, entry).is_some() {
                return Err(table.error(Problem::DuplicateBudget));
            }
        }
        self.0.append(&mut own);
        Ok(self)
    }

    /// `zone` is for the budgets that name none.
    pub(crate) fn budgets(&self, zone: &TimeZone) -> Vec<Budget> {
        let budgets = self.0.values().filter_map(|entry| {
            Some(Budget {
                amount: entry.amount?,
                per: entry.per,
                zone: entry.zone.as_ref().unwrap_or(zone).clone(),
                downgrade_to: entry.downgrade_to.clone(),
            })
        });
        budgets.collect()
    }
}

fn read_entry(table: &Table<'_>, catalog: &Catalog<'_>) -> Result<(Kind, Entry)> {
    let (is_money, amount) = match (table.get("tokens"), table.get("money")) {
        (Some(tokens), None) => {
            let tokens = tokens.or_unlimited(Field::amount)?;
            (false, tokens.map(Amount::Tokens))
        }
        (None, Some(field)) => {
            let money = field.or_unlimited(Field::money)?;
            if let Some(money) = money {
                if money.as_nanos() == 0 {
                    return Err(field.expected("an amount above 0, or \"unlimited\""));
                }
                catalog.require_prices(&field)?;
            }
            (true, money.map(Amount::Money))
        }
        _ => return Err(table.error(Problem::NotOneUnit)),
    };
    let per = table.read("per", |it| it.choice("period", &PERIODS))?;
    let per = per.ok_or_else(|| table.missing("per", "\"day\""))?;
    let kind = Kind {
        is_monthly: per == Period::Month,
        is_money,
    };
    let entry = Entry {
        amount,
        per,
        zone: table.read("time_zone", Field::time_zone)?,
        downgrade_to: table.read("downgrade_to", |it| catalog.model(it))?,
    };
    Ok((kind, entry))
}

/// Each feature's budgets over all tenants.
pub(crate) fn of_features(
    root: &Table<'_>,
    catalog: &Catalog<'_>,
) -> Result<BTreeMap<SmolStr, Vec<Budget>>> {
    let tables = root.named_tables("features", schema::FEATURE, MAX_FEATURES)?;
    let features = tables.into_iter().map(|(name, table)| {
        if name.contains(WILDCARD) {
            return Err(table.error(Problem::FeaturePattern));
        }
        if table.get("budgets").is_none() {
            return Err(table.missing("budgets", "[{ per = \"day\", tokens = 1_000_000 }]"));
        }
        let zone = table.read("time_zone", Field::time_zone)?;
        let keys = BudgetKeys::default().overridden_by(&table, catalog)?;
        Ok((name.into(), keys.budgets(&zone.unwrap_or(TimeZone::UTC))))
    });
    features.collect()
}
