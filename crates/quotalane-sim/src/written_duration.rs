//! Reads a duration as people write it: `500ms`, `2s`, `1h 30m`, `1d`.

use std::fmt;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use serde::de::{Deserializer, Error, Unexpected, Visitor};

/// Keeps every sum of times far from overflow.
const LONGEST: Duration = Duration::from_hours(366 * 24);

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    input.deserialize_str(Written)
}

/// For a key that may be left out.
pub(crate) fn optional<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    deserialize(input).map(Some)
}

struct Written;

impl Visitor<'_> for Written {
    type Value = Duration;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a duration of at most 366 days, such as "500ms", "2s" or "1h 30m""#)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Duration, E> {
        // jiff takes a comma for a decimal point, which would make "1,500ms" a thousand times too short.
        let has_comma_in_number =
            (text.split(',').skip(1)).any(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
        (text.trim().parse::<Span>())
            .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
            .and_then(Duration::try_from)
            .ok()
            .filter(|duration| *duration <= LONGEST && !has_comma_in_number)
            .ok_or_else(|| E::invalid_value(Unexpected::Str(text), &self))
    }
}

#[cfg(test)]
mod tests {
    use serde::de::value::Error;

    use super::*;

    #[test]
    fn a_comma_may_part_units_but_not_digits() {
        assert_eq!(
            Written.visit_str::<Error>("1m, 30s"),
            Ok(Duration::from_secs(90))
        );
        assert!(Written.visit_str::<Error>("1,500ms").is_err());
    }
}
