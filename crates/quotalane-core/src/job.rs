//! The decisions about deferred jobs: when to try one again, how many to hold, and how many to
//! send to a provider's batch API.

mod intake;
mod retries;
mod spill;

use serde::{Deserialize, Serialize};

pub use intake::{Intake, fair_room};
pub use retries::JobRetries;
pub use spill::Spill;

crate::named_variants! {
    /// Where a job stands.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
    #[non_exhaustive]
    pub enum JobState: Display {
        /// It waits in the store: for its turn, its time, or its next attempt.
        Queued = "queued",
        /// It waits at the gate, or is at the provider.
        Running = "running",
        /// It is in one of the provider's batches.
        Batched = "batched",
        /// The provider has answered it.
        Succeeded = "succeeded",
        /// Its error is permanent, or its attempts are used up.
        Failed = "failed",
        /// It was cancelled before it had finished.
        Cancelled = "cancelled",
    }
}

impl JobState {
    /// Every state, the unfinished ones first.
    pub const ALL: &[Self] = &[
        Self::Queued,
        Self::Running,
        Self::Batched,
        Self::Succeeded,
        Self::Failed,
        Self::Cancelled,
    ];

    /// The state of this name.
    #[doc(hidden)]
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.as_str() == name)
    }

    /// Whether nothing more happens to the job by itself.
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Cancelled)
    }
}
