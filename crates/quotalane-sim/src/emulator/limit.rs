use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use crate::share::nearest_count;

/// What a limit counts.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Calls.
    Requests,
    /// Tokens, as the [`Charging`](super::Charging) rule counts them.
    Tokens,
    /// Prompt tokens.
    InputTokens,
    /// Generated tokens.
    OutputTokens,
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Requests => "requests",
            Self::Tokens => "tokens",
            Self::InputTokens => "input tokens",
            Self::OutputTokens => "output tokens",
        })
    }
}

/// How spent quota comes back.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// Each charge returns exactly one window after it was made.
    #[default]
    Sliding,
    /// Everything returns at the end of each window, counted from when the books opened.
    FixedWindow,
    /// Starts full and refills evenly, one whole amount per window.
    TokenBucket,
}

/// At most `amount` of `unit` in `per`.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    /// What is counted.
    pub unit: Unit,
    /// How much of it a window holds.
    pub amount: u64,
    /// The window.
    #[serde(with = "crate::written_duration")]
    pub per: Duration,
    /// How spent quota comes back.
    #[serde(default)]
    pub shape: Shape,
    /// How long a bucket takes to fill, if that is less than `per`. The headers show its level
    /// beside the whole `amount`.
    #[serde(default, deserialize_with = "crate::written_duration::optional")]
    pub depth: Option<Duration>,
    /// The depth of a second bucket at the same rate, which refuses calls too and which no header
    /// shows.
    #[serde(default, deserialize_with = "crate::written_duration::optional")]
    pub hidden_slice: Option<Duration>,
}

impl Limit {
    /// A sliding limit on calls.
    pub const fn requests(amount: u64, per: Duration) -> Self {
        Self::sliding(Unit::Requests, amount, per)
    }

    /// A sliding limit on tokens.
    pub const fn tokens(amount: u64, per: Duration) -> Self {
        Self::sliding(Unit::Tokens, amount, per)
    }

    /// A sliding limit on prompt tokens.
    pub const fn input_tokens(amount: u64, per: Duration) -> Self {
        Self::sliding(Unit::InputTokens, amount, per)
    }

    /// A sliding limit on generated tokens.
    pub const fn output_tokens(amount: u64, per: Duration) -> Self {
        Self::sliding(Unit::OutputTokens, amount, per)
    }

    /// The same limit in another shape.
    #[must_use]
    pub const fn shaped(self, shape: Shape) -> Self {
        Self { shape, ..self }
    }

    /// The most that can be spent at once, the hidden slice aside. A window has no depth.
    pub(crate) fn capacity(self) -> u64 {
        let Some(depth) = self.depth.filter(|_| self.shape == Shape::TokenBucket) else {
            return self.amount;
        };
        let share = depth.div_duration_f64(self.per);
        nearest_count(self.amount as f64 * share)
            .min(self.amount)
            .max(1)
    }

    /// The hidden slice as a limit of its own.
    pub(crate) fn slice(self) -> Option<Self> {
        Some(Self {
            shape: Shape::TokenBucket,
            depth: Some(self.hidden_slice?),
            hidden_slice: None,
            ..self
        })
    }

    pub(crate) const fn sliding(unit: Unit, amount: u64, per: Duration) -> Self {
        Self {
            unit,
            amount,
            per,
            shape: Shape::Sliding,
            depth: None,
            hidden_slice: None,
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} per {:?}", self.amount, self.unit, self.per)
    }
}
