//! Prints the limits in effect.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use jiff::fmt::friendly::SpanPrinter;
use quotalane_core::{
    Allotment, Concurrency, Limit, MeterKind, ModelPolicy, RetryPolicy, TokenRule, TokensCounted,
    permit_shares,
};
use smol_str::SmolStr;

use super::limits::MINUTE;
use super::models::WILDCARD;
use super::providers::APIS;
use super::secret::{Shown, mask_url};
use super::{Config, Mode, ModelConfig, ProviderConfig};

const NONE: &str = "-";

impl Display for Config {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Limiting is {}. Shutdown drains for up to {}. The event buffer holds {}.\n",
            match self.mode {
                Mode::Enforce => "on",
                Mode::Observe => "only OBSERVED",
                Mode::Off => "OFF",
            },
            Time(self.shutdown_timeout),
            Count(self.event_buffer),
        )?;
        if let Some(path) = &self.usage_log {
            writeln!(f, "Usage is logged to {}.\n", path.display())?;
        }
        write_lanes(f, self)?;
        for (name, model) in self.entries() {
            write_model(f, name, model, &self.lane_names)?;
        }
        if self.unlisted.is_none() {
            writeln!(f, "\nCalls to any other model are refused.")?;
        }
        if !self.aliases.is_empty() {
            writeln!(f, "\nAliases")?;
        }
        for (alias, model) in &self.aliases {
            writeln!(f, "  {alias} -> {}", Shown::new(model))?;
        }
        Ok(())
    }
}

fn write_lanes(f: &mut Formatter<'_>, config: &Config) -> fmt::Result {
    let rows = config.lanes().map(|(name, lane)| {
        [
            name.to_string(),
            lane.priority.to_string(),
            lane.reserve.to_string(),
            or(lane.cap, NONE),
            (if lane.paced { "yes" } else { "no" }).to_owned(),
            or(lane.max_wait.map(Time), NONE),
            Count(lane.max_queue).to_string(),
        ]
    });
    let header = [
        "lane",
        "priority",
        "reserve",
        "cap",
        "paced",
        "max wait",
        "max queue",
    ];
    writeln!(f, "Lanes")?;
    write_table(f, "  ", header, rows)
}

fn write_model(
    f: &mut Formatter<'_>,
    name: &str,
    model: &ModelConfig,
    lanes: &[SmolStr],
) -> fmt::Result {
    let policy = &model.policy;
    match name {
        WILDCARD => writeln!(f, "\nEach model that is not listed")?,
        _ => writeln!(f, "\nModel {name}")?,
    }
    write_fact(f, "profile", model.profile.unwrap_or("none"))?;
    match &model.provider {
        Some(provider) => write_provider(f, provider)?,
        None => write_fact(
            f,
            "provider",
            "none; HTTP calls count tokens by their API's rule",
        )?,
    }
    write_fact(f, "tokens", token_rule(model.token_rule(name, None)))?;
    write_fact(
        f,
        "estimates",
        format_args!("x {}", model.estimate_multiplier),
    )?;
    write_fact(f, "margin", policy.safety_margin)?;
    if let Some(transit) = policy.transit_allowance {
        write_fact(f, "transit", Time(transit))?;
    }
    write_retry(f, &policy.retry)?;
    match policy.concurrency {
        Some(concurrency) => write_concurrency(f, concurrency, policy, lanes)?,
        None => write_fact(f, "concurrency", "unlimited")?,
    }
    let mut limits = policy.limits.iter();
    limits.try_for_each(|limit| write_limit(f, limit, policy, lanes))
}

fn write_provider(f: &mut Formatter<'_>, provider: &ProviderConfig) -> fmt::Result {
    let api = APIS.iter().find(|(_, api)| *api == provider.api);
    let api = or(api.map(|(name, _)| name), NONE);
    write_fact(f, "provider", format_args!("{} ({api} API)", provider.name))?;
    if let Some(url) = &provider.base_url {
        write_fact(f, "base URL", mask_url(url))?;
    }
    if let Some(variable) = &provider.api_key_env {
        write_fact(f, "key", format_args!("${variable}"))?;
    }
    match provider.stream_usage {
        Some(true) => write_fact(f, "streams", "usage is asked for"),
        Some(false) => write_fact(f, "streams", "usage is not asked for"),
        None => Ok(()),
    }
}

fn token_rule(rule: TokenRule) -> String {
    let counted = match (rule.counted, rule.reserves_output_cap) {
        (TokensCounted::Input, _) => "input only",
        (TokensCounted::Total, true) => "input and output, with the output cap held until settled",
        (TokensCounted::Total, false) => "input and output",
        (TokensCounted::Reserved, _) => "input and the output cap, never refunded",
    };
    let cached = if rule.counts_cached {
        "counts"
    } else {
        "is exempt"
    };
    format!("{counted}; cached input {cached}")
}

fn write_retry(f: &mut Formatter<'_>, retry: &RetryPolicy) -> fmt::Result {
    let attempts = retry.max_attempts;
    if attempts == 1 {
        return write_fact(f, "retries", "none");
    }
    let (budget, hint) = (retry.budget, Time(retry.max_retry_after));
    let summary = format!("{attempts} attempts in all, budget {budget}, hints waited up to {hint}");
    write_fact(f, "retries", summary)?;
    let [base, overload, max] = [
        retry.base_backoff,
        retry.overload_backoff,
        retry.max_backoff,
    ]
    .map(Time);
    let backoff = format!("{base} after a rate limit, {overload} after an overload, up to {max}");
    write_fact(f, "backoff", backoff)
}

fn write_concurrency(
    f: &mut Formatter<'_>,
    concurrency: Concurrency,
    policy: &ModelPolicy,
    lanes: &[SmolStr],
) -> fmt::Result {
    write!(f, "\n  Concurrency of {}, ", Count(concurrency.max))?;
    match concurrency.adaptive_ceiling {
        Some(ceiling) => writeln!(f, "adaptive up to {}", Count(ceiling))?,
        None => writeln!(f, "fixed")?,
    }
    let shares = permit_shares(&policy.lanes, concurrency.max.get().into());
    let rows = lanes.iter().zip(shares).map(|(name, share)| {
        [
            name.to_string(),
            Count(share.reserve).to_string(),
            Count(share.cap).to_string(),
        ]
    });
    write_table(f, "    ", ["lane", "reserve", "cap"], rows)
}

fn write_limit(
    f: &mut Formatter<'_>,
    limit: &Limit,
    policy: &ModelPolicy,
    lanes: &[SmolStr],
) -> fmt::Result {
    let allotment = Allotment::new(limit, policy);
    let window = match limit.per {
        MINUTE => "minute".to_owned(),
        Limit::DAY => "day".to_owned(),
        other => Time(other).to_string(),
    };
    let meter = match &limit.meter {
        MeterKind::Sliding | MeterKind::InFlight => "sliding".to_owned(),
        MeterKind::Bucket { burst } => format!("bucket with a burst of {}", Count(burst)),
        MeterKind::Calendar { zone } => format!("calendar in {}", or(zone.iana_name(), NONE)),
    };
    let (amount, resource, usable) = (Count(limit.amount), limit.resource, Count(allotment.usable));
    writeln!(
        f,
        "\n  {amount} {resource} per {window}, {meter}: {usable} usable"
    )?;

    let lanes = lanes.iter().zip(&policy.lanes).zip(&allotment.lanes);
    let rows = lanes.map(|((name, lane), part)| {
        [
            name.to_string(),
            Count(part.reserve).to_string(),
            Count(part.headroom).to_string(),
            or(part.cap.map(Count), NONE),
            or(allotment.pace.filter(|_| lane.paced).map(Count), NONE),
            Count(part.largest_call).to_string(),
        ]
    });
    let header = ["lane", "reserve", "headroom", "cap", "pace", "largest call"];
    write_table(f, "    ", header, rows)
}

fn write_fact(f: &mut Formatter<'_>, label: &str, fact: impl Display) -> fmt::Result {
    writeln!(f, "  {label:<12} {fact}")
}

/// Names go to the left and figures to the right.
fn write_table<const N: usize>(
    f: &mut Formatter<'_>,
    indent: &str,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows: Vec<_> = std::iter::once(header.map(str::to_owned))
        .chain(rows)
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = rows.iter().map(|row| row[column].chars().count());
        cells.max().unwrap_or_default()
    });
    for row in &rows {
        for (column, (cell, width)) in row.iter().zip(widths).enumerate() {
            match column {
                0 => write!(f, "{indent}{cell:<width$}")?,
                _ => write!(f, "   {cell:>width$}")?,
            }
        }
        writeln!(f)?;
    }
    Ok(())
}

fn or(value: Option<impl Display>, absent: &str) -> String {
    value.map_or_else(|| absent.to_owned(), |value| value.to_string())
}

/// A whole number with its thousands marked.
pub(super) struct Count<T>(pub(super) T);

impl<T: Display> Display for Count<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let digits = self.0.to_string();
        for (index, digit) in digits.char_indices() {
            let starts_group = index > 0 && (digits.len() - index).is_multiple_of(3);
            write!(f, "{}{digit}", if starts_group { "," } else { "" })?;
        }
        Ok(())
    }
}

/// A duration as it would be written in a config.
pub(super) struct Time(pub(super) Duration);

impl Display for Time {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0.as_secs() / Limit::DAY.as_secs() {
            days @ 1.. if self.0.as_nanos().is_multiple_of(Limit::DAY.as_nanos()) => {
                write!(f, "{days}d")
            }
            _ => f.write_str(&SpanPrinter::new().unsigned_duration_to_string(&self.0)),
        }
    }
}
