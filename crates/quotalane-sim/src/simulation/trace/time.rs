//! A column of times, as dates or as numbers. Only the distances between them matter.

use std::time::Duration;

use jiff::civil::{Date, Time};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::columns::Column;
use super::error::{Problem, TraceError};
use super::number;
use crate::share::nearest_count;
use crate::simulation::bounds::LONGEST_RUN;

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];
/// Spreadsheets count days from 1900. These are the years 2009 to 2064.
const SERIAL_DAYS: std::ops::Range<f64> = 40_000.0..60_000.0;

/// Each row's distance from the earliest, to the microsecond.
pub(super) fn offsets(column: Column<'_>) -> Result<Vec<Duration>, TraceError> {
    if let Some(index) = column.texts().position(str::is_empty) {
        return Err(column.error(index, Problem::Missing));
    }
    let mark = number::decimal_mark(column);
    let is_number = |text| number::parse(text, mark).is_some();
    let seconds = if column.texts().take(1).all(is_number) {
        from_numbers(column, mark)?
    } else {
        from_dates(column)?
    };
    let earliest = (seconds.iter().enumerate()).min_by(|a, b| a.1.total_cmp(b.1));
    let (first, start) = earliest.ok_or(Problem::Empty)?;
    let offset = |(index, at): (usize, &f64)| {
        let offset = Duration::from_micros(nearest_count((at - start) * 1e6));
        let first = column.lines[first];
        (offset < LONGEST_RUN)
            .then_some(offset)
            .ok_or_else(|| column.error(index, Problem::TooLong { first }))
    };
    seconds.iter().enumerate().map(offset).collect()
}

/// In seconds from the first row. A time since 1970 shows its unit by its size.
fn from_numbers(column: Column<'_>, mark: Option<char>) -> Result<Vec<f64>, TraceError> {
    let numbers = column.read(|text| match mark {
        // As in `1.70016E+12`, where the last digit is hours.
        _ if text.contains("E+09") || text.contains("E+1") => Err(Problem::ShortenedTime),
        None if text.contains(',') => Err(Problem::AmbiguousComma),
        _ => number::parse(text, mark.or(Some('.'))).ok_or(Problem::NotATime),
    })?;
    let first = numbers.first().copied().unwrap_or_default();
    let is_serial_day = |it: &f64| SERIAL_DAYS.contains(it) && (it - first).abs() < 31.0;
    let unit = match first {
        1e17.. => 1e-9,
        1e14.. => 1e-6,
        1e11.. => 1e-3,
        _ if column.is_in_millis() => 1e-3,
        _ if numbers.iter().all(is_serial_day) && numbers.iter().any(|it| it.fract() > 0.0) => {
            // Spreadsheets keep milliseconds, and the digits beyond them are noise.
            let seconds = |day: &f64| ((day - first) * 86_400_000.0).round() / 1_000.0;
            return Ok(numbers.iter().map(seconds).collect());
        }
        _ => 1.0,
    };
    Ok(numbers.iter().map(|it| (it - first) * unit).collect())
}

#[derive(Clone, Copy)]
enum Order {
    DayFirst,
    MonthFirst,
}

/// In seconds from the first row. Where both orders fit all dates, they must agree.
fn from_dates(column: Column<'_>) -> Result<Vec<f64>, TraceError> {
    let read = |order| {
        let times = column.read(|text| timestamp(text, order))?;
        let since_first = |it: &Timestamp| it.duration_since(times[0]);
        Ok(times.iter().map(since_first).collect::<Vec<_>>())
    };
    let fails_at = |order| column.texts().position(|it| timestamp(it, order).is_err());
    let distances = match (read(Order::DayFirst), read(Order::MonthFirst)) {
        (Ok(one), Ok(other)) => match one.iter().zip(&other).position(|(a, b)| a != b) {
            Some(index) => Err(column.error(index, Problem::AmbiguousDate)),
            None => Ok(one),
        },
        (Ok(only), Err(_)) | (Err(_), Ok(only)) => Ok(only),
        (Err(error), _) if fails_at(Order::DayFirst) > fails_at(Order::MonthFirst) => Err(error),
        (_, Err(error)) => Err(error),
    };
    Ok(distances?.iter().map(SignedDuration::as_secs_f64).collect())
}

/// A time without a zone is taken as UTC.
fn timestamp(text: &str, order: Order) -> Result<Timestamp, Problem> {
    if let Ok(timestamp) = text.parse() {
        return Ok(timestamp);
    }
    let colon = text.find(':').ok_or(Problem::NotATime)?;
    let date = text[..colon].trim_end_matches(|it: char| it.is_ascii_digit());
    let rest = &text[date.len()..];
    let clock_ends = rest.find(|it: char| !it.is_ascii_digit() && !":.,".contains(it));
    let (clock, suffix) = rest.split_at(clock_ends.unwrap_or(rest.len()));
    // Excel shows a time with a fraction as `15:46.7`, without its hour.
    if date.is_empty() && clock.matches(':').count() == 1 && clock.contains(['.', ',']) {
        return Err(Problem::ShortenedTime);
    }
    let whole = || {
        let date = match date.trim_end_matches('T') {
            "" => Date::default(),
            date => calendar_date(date, order)?,
        };
        let suffix = suffix.trim().to_ascii_lowercase();
        let (time, zone) = time_of_day(clock, &suffix)?;
        let local = date.to_datetime(time);
        let offset = zone.trim().trim_start_matches("utc");
        match offset.trim_start_matches("gmt") {
            "" | "z" => Offset::UTC.to_timestamp(local).ok(),
            offset => format!("{local}{offset}").parse().ok(),
        }
    };
    whole().ok_or(Problem::NotATime)
}

/// Also gives what follows any `am` or `pm`.
fn time_of_day<'a>(clock: &str, suffix: &'a str) -> Option<(Time, &'a str)> {
    let (hour, rest) = clock.split_once(':')?;
    let hour: u8 = hour.parse().ok()?;
    let (hour, zone) = match suffix.split_at_checked(2) {
        Some(("am", zone)) if hour <= 12 => (hour % 12, zone),
        Some(("pm", zone)) if hour <= 12 => (hour % 12 + 12, zone),
        _ => (hour, suffix),
    };
    Some((format!("{hour:02}:{rest}").parse().ok()?, zone))
}

/// `2023/11/16`, `16.11.23`, `11/16/2023`, `16-Nov-2023` or `Thursday, November 16, 2023`.
fn calendar_date(text: &str, order: Order) -> Option<Date> {
    let words = || text.split(|it: char| !it.is_alphanumeric());
    let stems = || words().filter_map(|word| word.get(..3));
    let named =
        ((1..).zip(MONTHS)).find(|(_, it)| stems().any(|stem| stem.eq_ignore_ascii_case(it)));
    let numbers: Vec<i16> = words().filter_map(|word| word.parse().ok()).collect();
    let is_day_first = text.contains('.') || matches!(order, Order::DayFirst);
    let is_year_first = numbers.first().is_some_and(|first| *first >= 100);
    let (year, month, day) = match (numbers.as_slice(), named) {
        (&[year, day], Some((month, _))) if is_year_first => (year, month, day),
        (&[year, month, day], None) if is_year_first => (year, month, day),
        (&[day, month, year], None) if is_day_first => (year, month, day),
        (&[day, year], Some((month, _))) | (&[month, day, year], None) => (year, month, day),
        _ => return None,
    };
    let year = if year < 100 { year + 2_000 } else { year };
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}
