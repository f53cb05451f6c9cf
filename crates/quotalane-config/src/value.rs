//! Reads scalar values: numbers, shares, money, durations and names.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use jiff::SpanRelativeTo;
use jiff::fmt::friendly::SpanParser;
use jiff::tz::{TimeZone, TimeZoneDatabase, TimeZoneName};
use quotalane_core::{Limit, Money, Share};
use smol_str::SmolStr;
use toml::de::DeValue;

use crate::closest;
use crate::display::{Count, Time};
use crate::error::{ConfigError, Hint, Problem, Result};
use crate::secret::Shown;
use crate::table::Field;

const MAX_MULTIPLIER: f64 = 100.0;
/// A billion, in billionths. It leaves a budget room to be overspent without overflow.
const MAX_NANOS: u64 = 1_000_000_000_000_000_000;

impl<'a> Field<'a> {
    /// An error that says what the value should have been.
    pub(crate) fn expected(&self, expected: impl Into<String>) -> ConfigError {
        let found = match self.value {
            DeValue::String(text) if text.parse::<f64>().is_ok_and(f64::is_finite) => {
                format!("{} in quotes", Shown::new(text))
            }
            DeValue::String(text) => format!("the text \"{}\"", Shown::new(text)),
            DeValue::Integer(number) => Shown::new(&number.to_string()).to_string(),
            DeValue::Float(number) => Shown::new(number.as_str()).to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(_) => "a date or time".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        let expected = expected.into();
        self.error(Problem::Unexpected { expected, found })
    }

    /// An error that suggests the nearest of `known` for `name`, or else gives `hint`.
    pub(crate) fn unknown<'k>(
        &self,
        what: &'static str,
        name: &str,
        known: impl IntoIterator<Item = &'k str>,
        hint: Hint,
    ) -> ConfigError {
        let hint = closest(name, known).map_or(hint, |it| Hint::Closest(Shown::new(it)));
        let name = Shown::new(name);
        self.error(Problem::UnknownName { what, name, hint })
    }

    pub(crate) fn boolean(&self) -> Result<bool> {
        let flag = self.value.as_bool();
        flag.ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub(crate) fn string(&self) -> Result<&'a str> {
        let text = self.value.as_str();
        text.ok_or_else(|| self.expected("a name in quotes"))
    }

    /// The entry of `known` that the value names. `advice` is for a name that is like none.
    pub(crate) fn entry<'k, T>(
        &self,
        what: &'static str,
        known: &'k BTreeMap<SmolStr, T>,
        advice: &'static str,
    ) -> Result<(&'k SmolStr, &'k T)> {
        let (name, names) = (self.string()?, known.keys().map(SmolStr::as_str));
        let entry = known.get_key_value(name);
        entry.ok_or_else(|| self.unknown(what, name, names, Hint::Advice(advice)))
    }

    /// The one of `options` that the value names.
    pub(crate) fn choice<T: Copy>(
        &self,
        what: &'static str,
        options: &[(&'static str, T)],
    ) -> Result<T> {
        let (name, known) = (self.string()?, options.iter().map(|(known, _)| *known));
        match options.iter().find(|(known, _)| *known == name) {
            Some((_, option)) => Ok(*option),
            None => Err(self.unknown(what, name, known.clone(), Hint::OneOf(known.collect()))),
        }
    }

    pub(crate) fn integer<T>(&self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let number = self.as_i64().and_then(|number| T::try_from(number).ok());
        number.filter(|it| range.contains(it)).ok_or_else(|| {
            let (min, max) = (Count(range.start()), Count(range.end()));
            self.expected(format!("a whole number from {min} to {max}"))
        })
    }

    /// The size of a limit or a burst.
    pub(crate) fn amount(&self) -> Result<u64> {
        self.integer(1..=Limit::MAX_AMOUNT)
            .map_err(|_| self.expected("a whole number from 1 to 10^15, such as 30_000"))
    }

    /// What `parse` reads, or `None` for `"unlimited"`.
    pub(crate) fn or_unlimited<T>(&self, parse: impl Fn(&Self) -> Result<T>) -> Result<Option<T>> {
        if self.value.as_str() == Some("unlimited") {
            return Ok(None);
        }
        let value = parse(self).map_err(|error| error.or_expected("\"unlimited\""))?;
        Ok(Some(value))
    }

    pub(crate) fn share(&self) -> Result<Share> {
        let share = self.as_f64().and_then(Share::new);
        share.ok_or_else(|| self.expected("a fraction from 0 to 1, such as 0.3 for 30%"))
    }

    pub(crate) fn positive_share(&self) -> Result<Share> {
        let share = self.share().ok().filter(|share| *share > Share::ZERO);
        share.ok_or_else(|| self.expected("a fraction above 0 and up to 1, such as 0.5 for 50%"))
    }

    pub(crate) fn safety_margin(&self) -> Result<Share> {
        let margin = self.share().ok().filter(|share| *share < Share::WHOLE);
        margin.ok_or_else(|| self.expected("a fraction from 0 to below 1, such as 0.02 for 2%"))
    }

    pub(crate) fn multiplier(&self) -> Result<f64> {
        let factor = self.as_f64().filter(|&it| it > 0.0 && it <= MAX_MULTIPLIER);
        let expected = format!("a factor above 0 and up to {MAX_MULTIPLIER}, such as 1.2");
        factor.ok_or_else(|| self.expected(expected))
    }

    /// Read from the digits as they are written, since a float would round them.
    pub(crate) fn money(&self) -> Result<Money> {
        let digits = match self.value {
            DeValue::String(text) => text.trim(),
            DeValue::Float(number) => number.as_str(),
            DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
            _ => "",
        };
        let money = digits.strip_prefix('+').unwrap_or(digits).parse().ok();
        let money = money.filter(|it: &Money| it.as_nanos() <= MAX_NANOS);
        let expected =
            "an amount from 0 to 10^9 in plain digits with at most nine decimals, such as 12.50";
        money.ok_or_else(|| self.expected(expected))
    }

    /// A duration of up to a year, so that adding it to any clock is safe.
    pub(crate) fn duration(&self) -> Result<Duration> {
        self.duration_in(Duration::ZERO..=Limit::MAX_WINDOW)
    }

    pub(crate) fn duration_in(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let duration = match self.value.as_str() {
            Some(text) => parse_duration(text.trim()),
            None => (self.as_i64() == Some(0)).then_some(Duration::ZERO),
        };
        let duration = duration.ok_or_else(|| {
            self.expected("a duration with its unit, such as \"500ms\", \"2s\" or \"1h 30m\"")
        })?;
        if !range.contains(&duration) {
            let (min, max) = (Time(*range.start()), Time(*range.end()));
            return Err(self.expected(format!("a duration from {min} to {max}")));
        }
        Ok(duration)
    }

    pub(crate) fn path(&self, example: &str) -> Result<PathBuf> {
        // In double quotes, "C:\temp" has a tab in it.
        let is_path = |path: &&str| !path.trim().is_empty() && !path.contains(char::is_control);
        let path = self.value.as_str().filter(is_path).map(PathBuf::from);
        let expected = format!("a file's path in single quotes, such as '{example}'");
        path.ok_or_else(|| self.expected(expected))
    }

    pub(crate) fn time_zone(&self) -> Result<TimeZone> {
        let name = self.string()?;
        find_zone(name).ok_or_else(|| {
            let bundled = TimeZoneDatabase::bundled();
            let known: Vec<_> = bundled.available().collect();
            // Abbreviations are too alike to guess between: `PST` is no slip for `EST`.
            let known = known.iter().map(TimeZoneName::as_str);
            let known = known.filter(|zone| zone.contains('/'));
            let advice = Hint::Advice("use an IANA name, such as \"America/Los_Angeles\"");
            self.unknown("time zone", name, known, advice)
        })
    }

    fn as_i64(&self) -> Option<i64> {
        let integer = self.value.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    fn as_f64(&self) -> Option<f64> {
        match self.value.as_float() {
            Some(float) => float.as_str().parse().ok(),
            None => self.as_i64().map(|integer| integer as f64),
        }
    }
}

/// Prefers the system's zones where the application has enabled them, as they may be newer.
pub(crate) fn find_zone(name: &str) -> Option<TimeZone> {
    let zone = TimeZone::get(name).or_else(|_| TimeZoneDatabase::bundled().get(name));
    zone.ok().filter(|zone| !zone.is_unknown())
}

fn parse_duration(text: &str) -> Option<Duration> {
    if text == "0" {
        return Some(Duration::ZERO);
    }
    // jiff takes a comma for a decimal point, which would make "1,500ms" a thousand times too short.
    let mut after_commas = text.split(',').skip(1);
    if after_commas.any(|rest| rest.starts_with(|c: char| c.is_ascii_digit())) {
        return None;
    }
    let span = SpanParser::new().parse_span(text).ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    signed.try_into().ok()
}
