//! These are shown by the names that they have in configs, events and metrics.

use std::fmt;

use crate::ledger::OnFailure;
use crate::report::GroupBy;
use crate::{Decision, FailureKind, Funding, JobState, Period};

macro_rules! display_as_str {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    )*};
}

display_as_str!(
    Decision,
    FailureKind,
    Funding,
    GroupBy,
    JobState,
    OnFailure,
    Period
);
