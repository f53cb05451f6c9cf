//! What a scheduler has to tell, beside its answers to calls.

use crate::{BudgetLevel, DriftCause, LaneId, Rate};

/// A change that those who watch the runtime should hear of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Our view of a limit has moved, following the provider.
    Drift {
        /// The limit as it was configured.
        limit: Rate,
        /// How much of it is taken to be ours now.
        effective: u64,
        /// Why.
        cause: DriftCause,
    },
    /// A lane has paused for another's sake.
    Paused(LaneId),
    /// It runs again.
    Resumed(LaneId),
    /// A budget is 80% spent.
    BudgetLow(BudgetLevel),
}
