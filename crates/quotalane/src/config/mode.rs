//! `mode`

use super::error::Result;
use super::table::Field;

/// Whether the gate holds calls back. In every mode they are charged, retried and reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Calls wait, or are refused, as the limits demand.
    #[default]
    Enforce,
    /// Every call goes at once, and what enforcing would have done to it is recorded.
    Observe,
    /// Every call goes at once.
    Off,
}

impl Mode {
    pub(super) fn read(field: &Field<'_>) -> Result<Self> {
        let modes = [
            ("enforce", Self::Enforce),
            ("observe", Self::Observe),
            ("off", Self::Off),
        ];
        field.choice("mode", &modes)
    }

    /// In any other mode, no call may be refused or delayed.
    pub(crate) fn is_limiting(self) -> bool {
        self == Self::Enforce
    }
}
