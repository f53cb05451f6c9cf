//! What a provider's replies have shown about one limit.

use std::fmt;
use std::time::Duration;

use jiff::SignedDuration;
use serde::de::value::{Error, StrDeserializer};
use serde::{Deserialize, Serialize};
use smol_str::{SmolStr, format_smolstr};

use crate::{Limit, OutputCap};

crate::named_variants! {
    /// How a provider measures a limit's window.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub enum Shape {
        /// No trailing window holds more than the amount. Whatever fits this fits the others.
        #[default]
        Sliding = "sliding",
        /// The count is cleared once in each window.
        Fixed = "fixed",
        /// A token bucket that refills by the amount per window.
        Bucket = "bucket",
    }
}

/// What a provider's replies have shown about one limit. The default is that they showed nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Learned {
    /// The amount that the provider states.
    pub amount: Option<u64>,
    /// How it measures the window.
    pub shape: Option<Shape>,
    /// How long the bucket that its figures show takes to fill, if less than the window.
    pub depth: Option<Duration>,
    /// The same for a bucket that no figure shows, and that refuses calls as well.
    pub slice: Option<Duration>,
    /// What it charges for a call's cap on output.
    pub output_cap: Option<OutputCap>,
}

impl Learned {
    pub(crate) fn is_bucket(self) -> bool {
        self.shape == Some(Shape::Bucket)
    }

    /// In plain words, for a limit whose window is `per`. `None` if only its amount is known.
    pub fn describe(self, per: Duration) -> Option<String> {
        let shape = self.shape.map(|shape| match shape {
            Shape::Sliding => "sliding window".to_owned(),
            Shape::Fixed => "fixed window".to_owned(),
            Shape::Bucket => format!("bucket, {} deep", Span(self.depth.unwrap_or(per))),
        });
        let slice = (self.slice).map(|slice| format!("refuses bursts over {} of it", Span(slice)));
        let output_cap = self.output_cap.map(|rule| rule.to_string());
        let parts: Vec<_> = [shape, slice, output_cap].into_iter().flatten().collect();
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    /// As stores keep it, such as `amount=30000 shape=bucket output_cap=ignored`.
    pub(crate) fn to_text(self) -> SmolStr {
        let fields = [
            (self.amount).map(|it| format_smolstr!("amount={it}")),
            (self.shape).map(|it| format_smolstr!("shape={}", it.as_str())),
            (self.depth).map(|it| format_smolstr!("depth_ms={}", it.as_millis())),
            (self.slice).map(|it| format_smolstr!("slice_ms={}", it.as_millis())),
            (self.output_cap).map(|it| format_smolstr!("output_cap={}", it.as_str())),
        ];
        let fields: Vec<_> = fields.into_iter().flatten().collect();
        fields.join(" ").into()
    }

    /// What it cannot read, as from a later release, counts as not learned.
    pub(crate) fn from_text(text: &str) -> Self {
        fn named<'a, T: Deserialize<'a>>(name: &str) -> Option<T> {
            T::deserialize(StrDeserializer::<Error>::new(name)).ok()
        }
        let field = |key: &str| {
            let mut fields = text.split(' ').filter_map(|it| it.split_once('='));
            fields.find(|it| it.0 == key).map(|it| it.1)
        };
        let number = |key| {
            let number = field(key)?.parse().ok()?;
            (1..=Limit::MAX_AMOUNT).contains(&number).then_some(number)
        };
        Self {
            amount: number("amount"),
            shape: field("shape").and_then(named),
            depth: number("depth_ms").map(Duration::from_millis),
            slice: number("slice_ms").map(Duration::from_millis),
            output_cap: field("output_cap").and_then(named),
        }
    }
}

/// A duration to the nearest second, in words.
struct Span(Duration);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.saturating_add(Duration::from_millis(500)).as_secs() {
            0 | 1 => f.write_str("one second"),
            60 => f.write_str("one minute"),
            seconds @ ..120 => write!(f, "{seconds} seconds"),
            seconds => write!(f, "{:#}", SignedDuration::from_secs(seconds.cast_signed())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: Learned = Learned {
        amount: Some(30_000),
        shape: Some(Shape::Bucket),
        depth: Some(Duration::from_millis(9_950)),
        slice: Some(Duration::from_millis(900)),
        output_cap: Some(OutputCap::KeptIfLarger),
    };

    #[test]
    fn the_stored_text_is_fixed_and_reads_back() {
        let text = "amount=30000 shape=bucket depth_ms=9950 slice_ms=900 output_cap=kept-if-larger";

        assert_eq!(ALL.to_text(), text);
        assert_eq!(Learned::from_text(text), ALL);
        assert_eq!(Learned::default().to_text(), "");
    }

    #[test]
    fn what_cannot_be_read_is_not_learned() {
        let learned = Learned::from_text("amount=0 shape=leaky depth_ms=-1 new=1 output_cap=kept");

        let output_cap = Some(OutputCap::Kept);
        let expected = Learned {
            output_cap,
            ..Learned::default()
        };
        assert_eq!(learned, expected);
    }

    #[test]
    fn it_is_told_in_plain_words() {
        let usual = Learned::from_text("amount=5 shape=bucket output_cap=ignored");
        let words = |learned: Learned| learned.describe(Duration::from_mins(1));

        assert_eq!(
            words(usual).unwrap(),
            "bucket, one minute deep; output cap not held"
        );
        assert_eq!(
            words(ALL).unwrap(),
            "bucket, 10 seconds deep; refuses bursts over one second of it; \
             the larger of input and output cap kept"
        );
        assert_eq!(words(Learned::from_text("amount=5")), None);
    }
}
