//! Tables, numbers and the phrases that several parts of the output use.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use jiff::fmt::friendly::SpanPrinter;
use jiff::tz::TimeZone;
use quotalane_core::{Limit, MeterKind};

use crate::Columns;
use crate::limits::MINUTE;
use crate::secret::Shown;

pub(super) const NONE: &str = "-";
const NAMES_SHOWN: usize = 3;

pub(super) fn write_fact(f: &mut Formatter<'_>, label: &str, fact: impl Display) -> fmt::Result {
    writeln!(f, "  {label:<12} {fact}")
}

/// Each cell comes with its heading. Names go to the left and figures to the right.
pub(super) fn write_table<const N: usize>(
    f: &mut Formatter<'_>,
    indent: usize,
    rows: impl Iterator<Item = [(&'static str, String); N]>,
) -> fmt::Result {
    let mut lines = Vec::new();
    for row in rows {
        if lines.is_empty() {
            lines.push(row.each_ref().map(|(heading, _)| (*heading).to_owned()));
        }
        lines.push(row.map(|(_, cell)| cell));
    }
    let (gap, names) = (3, 1);
    Columns { indent, gap, names }.write(f, &lines)
}

pub(super) fn or(value: Option<impl Display>, absent: &str) -> String {
    value.map_or_else(|| absent.to_owned(), |value| value.to_string())
}

/// A whole number with its thousands marked.
#[derive(Debug)]
pub struct Count<T>(pub T);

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
pub(crate) struct Time(pub(crate) Duration);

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

pub(super) fn zone_name(zone: &TimeZone) -> &str {
    zone.iana_name().unwrap_or(NONE)
}

/// As in "600 requests per minute", or without the number if that is `"auto"`.
pub(crate) fn rate(limit: &Limit) -> String {
    let resource = limit.resource;
    let unit = match limit.per {
        _ if !limit.is_rate() => "calls in flight".to_owned(),
        MINUTE => format!("{resource} per minute"),
        Limit::DAY => format!("{resource} per day"),
        other => format!("{resource} per {}", Time(other)),
    };
    if limit.unstated.amount {
        unit
    } else {
        format!("{} {unit}", Count(limit.amount))
    }
}

pub(super) fn rate_and_meter(limit: &Limit) -> String {
    let rate = rate(limit);
    match &limit.meter {
        MeterKind::InFlight => rate,
        MeterKind::Sliding => format!("{rate}, sliding"),
        MeterKind::Bucket { burst } if limit.unstated.amount && *burst == limit.amount => {
            format!("{rate}, bucket")
        }
        MeterKind::Bucket { burst } => format!("{rate}, bucket with a burst of {}", Count(burst)),
        MeterKind::Calendar { zone } => format!("{rate}, calendar in {}", zone_name(zone)),
    }
}

pub(super) fn joined(names: &[impl AsRef<str>], separator: &str) -> String {
    let shown = names.iter().map(|it| Shown::new(it.as_ref()).to_string());
    shown.collect::<Vec<_>>().join(separator)
}

/// The first few of `names`, and how many more there are.
pub(crate) fn some_of(names: &[impl AsRef<str>]) -> String {
    match names.split_at(names.len().min(NAMES_SHOWN)) {
        (shown, []) => joined(shown, ", "),
        (shown, rest) => format!("{} and {} more", joined(shown, ", "), Count(rest.len())),
    }
}
