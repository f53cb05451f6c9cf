//! `[lanes.NAME.schedule]` and `[jobs.off_peak]`

use jiff::civil::Time;
use quotalane_core::{Schedule, Window};
use toml::de::DeValue;

use crate::error::{Hint, Problem, Result};
use crate::schema;
use crate::table::{Field, Table};

const MAX_WINDOWS: usize = 64;

pub(crate) const DAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

pub(crate) fn read(field: &Field<'_>, is_top: bool) -> Result<Schedule> {
    let table = field.table(schema::SCHEDULE)?;
    let unless_top_lane_under = table.read("unless_top_lane_under", Field::positive_share)?;
    if is_top && unless_top_lane_under.is_some() {
        return Err(table.error_at("unless_top_lane_under", Problem::NoHigherLane));
    }
    Ok(Schedule {
        unless_top_lane_under,
        ..hours(&table)?
    })
}

pub(crate) fn hours(table: &Table<'_>) -> Result<Schedule> {
    let zone = table.read("time_zone", Field::time_zone)?;
    let windows = table.read("windows", windows)?;
    let example = "[{ from = \"00:00\", to = \"05:00\" }]";
    Ok(Schedule {
        zone: zone.ok_or_else(|| table.missing("time_zone", "\"America/New_York\""))?,
        windows: windows.ok_or_else(|| table.missing("windows", example))?,
        unless_top_lane_under: None,
    })
}

fn windows(field: &Field<'_>) -> Result<Vec<Window>> {
    let tables = field.tables(schema::WINDOW, MAX_WINDOWS)?;
    if tables.is_empty() {
        return Err(field.error(Problem::Empty("window")));
    }
    tables.iter().map(window).collect()
}

fn window(table: &Table<'_>) -> Result<Window> {
    let days = table.read("days", days)?;
    let from = table.read("from", |it| time_of_day(it, false))?;
    let to = table.read("to", |it| time_of_day(it, true))?;
    let (from, to) = match (from, to) {
        (Some(from), Some(to)) => (from, to),
        (None, None) if days.is_some() => (Time::midnight(), Time::midnight()),
        (None, _) => return Err(table.missing("from", "\"00:00\"")),
        (_, None) => return Err(table.missing("to", "\"05:00\"")),
    };
    if from == to && from != Time::midnight() {
        return Err(table.error_at("to", Problem::WindowOfNoLength));
    }
    Ok(Window {
        days: days.unwrap_or([true; 7]),
        from,
        to,
    })
}

fn time_of_day(field: &Field<'_>, is_end: bool) -> Result<Time> {
    let text = match field.value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Datetime(time) => time.to_string(),
        _ => String::new(),
    };
    let time = match clock_parts(&text).as_deref() {
        Some([24, 0] | [24, 0, 0]) if is_end => Some(Time::midnight()),
        Some(&[hour, minute]) => Time::new(hour, minute, 0, 0).ok(),
        Some(&[hour, minute, second]) => Time::new(hour, minute, second, 0).ok(),
        _ => None,
    };
    time.ok_or_else(|| {
        let latest = if is_end { "24:00" } else { "23:59" };
        field.expected(format!("a time of day from \"00:00\" to \"{latest}\""))
    })
}

/// Only the hour may have one digit: "5:3" could be 05:03 or 05:30.
fn clock_parts(text: &str) -> Option<Vec<i8>> {
    let parts = text.split(':').enumerate().map(|(index, part)| {
        let is_sized = part.len() == 2 || (index == 0 && part.len() == 1);
        let is_number = is_sized && part.bytes().all(|it| it.is_ascii_digit());
        part.parse().ok().filter(|_| is_number)
    });
    parts.collect()
}

fn days(field: &Field<'_>) -> Result<[bool; 7]> {
    let mut days = [false; 7];
    for item in field.one_or_many(DAYS.len())? {
        for part in item.string()?.split(',').map(str::trim) {
            let (first, last) = day_range(&part.to_ascii_lowercase()).ok_or_else(|| {
                let advice = "write days as in \"sat\", \"mon-fri\", \"mon,wed\" or \"weekends\"";
                item.unknown("day", part, [], Hint::Advice(advice))
            })?;
            for day in first..=first + (last + 7 - first) % 7 {
                days[day % 7] = true;
            }
        }
    }
    if !days.contains(&true) {
        return Err(field.error(Problem::Empty("day")));
    }
    Ok(days)
}

/// The first and the last day, counted from Monday.
fn day_range(text: &str) -> Option<(usize, usize)> {
    let day = |name: &str| {
        let name = name.trim();
        (DAYS.iter()).position(|day| name.len() >= 3 && day.starts_with(name))
    };
    match text {
        "weekdays" => Some((0, 4)),
        "weekends" => Some((5, 6)),
        _ => {
            let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
            day(first).zip(day(last))
        }
    }
}
