//! What a limiter has to tell, beside its answers to calls.

use smol_str::SmolStr;

use crate::{BudgetLevel, DriftCause, LaneId, Learned, Moment, Rate};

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
    /// The provider's replies have shown something new about a limit.
    Learned {
        /// The limit in effect.
        limit: Rate,
        /// False while its amount is `"auto"` and not known.
        has_amount: bool,
        /// All that is known of it now.
        learned: Learned,
    },
    /// A lane has paused for another's sake.
    Paused(LaneId),
    /// It runs again.
    Resumed(LaneId),
    /// A budget is 80% spent.
    BudgetLow(BudgetLevel),
    /// A 429 holds the model's calls.
    Cooldown {
        /// It was this model that met it, and not another process.
        is_own: bool,
        /// When the first call may go.
        until: Moment,
        /// The provider's name for the quota.
        quota_metric: Option<SmolStr>,
    },
}
