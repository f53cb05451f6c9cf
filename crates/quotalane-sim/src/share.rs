use serde::Deserialize;

/// A fraction from 0 to 1.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, PartialOrd)]
#[serde(try_from = "f64")]
pub struct Share(f64);

/// The number is not a fraction.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("a share lies between 0 and 1, but this is {0}; write 30% as 0.3")]
pub struct InvalidShare(f64);

impl Share {
    /// So many in a hundred. Anything above 100 is the whole.
    pub fn percent(percent: u8) -> Self {
        Self(f64::from(percent.min(100)) / 100.0)
    }

    /// The fraction as a number.
    pub fn get(self) -> f64 {
        self.0
    }

    pub(crate) fn of(self, amount: u64) -> u64 {
        nearest_count(self.0 * amount as f64).min(amount)
    }
}

impl TryFrom<f64> for Share {
    type Error = InvalidShare;

    fn try_from(fraction: f64) -> Result<Self, InvalidShare> {
        if (0.0..=1.0).contains(&fraction) {
            Ok(Self(fraction))
        } else {
            Err(InvalidShare(fraction))
        }
    }
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates"
)]
pub(crate) fn nearest_count(value: f64) -> u64 {
    value.round() as u64
}
