//! What follows a failed attempt: `[retry]` and `[breaker]`, at the top level and under a model.

use std::time::Duration;

use quotalane_core::{BreakerPolicy, Limit, RetryPolicy};

use crate::display::Time;
use crate::error::{Problem, Result};
use crate::profile::Profile;
use crate::schema;
use crate::table::{Field, Table};

pub(crate) const MAX_ATTEMPTS: u32 = 100;
const MAX_FAILURES: u32 = 32;
const MIN_OPEN: Duration = Duration::from_millis(1);

/// The keys of `model`, with the gaps filled from `root` and then from `profile`.
pub(crate) fn read<'a>(
    model: &Table<'a>,
    root: &Table<'a>,
    profile: Option<&Profile>,
) -> Result<RetryPolicy> {
    let (outer, own) = (retry_table(root)?, retry_table(model)?);
    let duration = |key| own.read_over(&outer, key, Field::duration);
    let attempts = own.read_over(&outer, "max_attempts", |it| it.integer(1..=MAX_ATTEMPTS))?;
    let budget = own.read_over(&outer, "budget", Field::share)?;

    let mut standard = RetryPolicy::default();
    if let Some(profile) = profile {
        standard.max_attempts = profile.max_attempts;
        standard.base_backoff = profile.base_backoff;
    }
    let base = duration("base_backoff")?.unwrap_or(standard.base_backoff);
    let overload = duration("overload_backoff")?.unwrap_or(base / 4);
    // A default never cuts short a backoff that was asked for.
    let roomy_default = standard.max_backoff.max(base).max(overload);
    let max_backoff = duration("max_backoff")?.unwrap_or(roomy_default);
    Ok(RetryPolicy {
        max_attempts: attempts.unwrap_or(standard.max_attempts),
        base_backoff: base.min(max_backoff),
        overload_backoff: overload.min(max_backoff),
        max_backoff,
        max_retry_after: duration("max_retry_after")?.unwrap_or(standard.max_retry_after),
        budget: budget.unwrap_or(standard.budget),
    })
}

fn retry_table<'a>(holder: &Table<'a>) -> Result<Table<'a>> {
    let table = holder.table("retry", schema::RETRY)?;
    ordered(&table, "base_backoff", "max_backoff")?;
    ordered(&table, "overload_backoff", "max_backoff")?;
    Ok(table)
}

/// Two durations, of which the second may not be the shorter.
pub(crate) fn ordered(
    table: &Table<'_>,
    low_key: &str,
    high_key: &str,
) -> Result<[Option<Duration>; 2]> {
    let low = table.read(low_key, Field::duration)?;
    let high = table.read(high_key, Field::duration)?;
    if let Some((low, high)) = low.zip(high).filter(|(low, high)| high < low) {
        let problem = Problem::below(Time(high), &format!("`{low_key}`"), Time(low));
        return Err(table.error_at(high_key, problem));
    }
    Ok([low, high])
}

/// The `breaker` of `holder`, with the gaps filled from `inherited`.
pub(crate) fn breaker(holder: &Table<'_>, inherited: BreakerPolicy) -> Result<BreakerPolicy> {
    let table = holder.table("breaker", schema::BREAKER)?;
    Ok(BreakerPolicy {
        failures: table.integer_or("failures", 1..=MAX_FAILURES, inherited.failures)?,
        open_for: table.duration_or("open_for", MIN_OPEN..=Limit::DAY, inherited.open_for)?,
    })
}
