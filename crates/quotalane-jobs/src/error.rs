//! Why something could not be done with jobs.

use quotalane_core::JobState;
use quotalane_runtime::Error;

/// Why something could not be done with jobs. What befalls a job later is in its
/// [`cause`](super::Job::cause).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JobError {
    /// The config keeps its state in memory, where no job would survive a restart.
    #[error(
        "jobs need a store that outlives the process; set `url` under [store] to SQLite or Redis"
    )]
    NoStore,

    /// A request cannot be a job. Nothing of that submit was kept.
    #[error("{error}")]
    #[non_exhaustive]
    Refused {
        /// Its place among those that were submitted together, from 0.
        index: usize,
        /// What is wrong with it.
        error: Box<Error>,
    },

    /// The store has as many jobs as it may. Nothing of that submit was kept.
    #[error(
        "the store would hold more than {max_jobs} jobs, finished ones included; raise `max_jobs` under [jobs], or keep fewer results"
    )]
    #[non_exhaustive]
    Full {
        /// The limit.
        max_jobs: u64,
    },

    /// There is no such job, or it is another tenant's.
    #[error("there is no such job; a finished one may be removed after its `kept_until`")]
    NotFound,

    /// The job cannot be cancelled or retried as it stands.
    #[error(
        "the job's state is {state}; only an unfinished job can be cancelled, and only a failed or cancelled one retried"
    )]
    #[non_exhaustive]
    WrongState {
        /// How it stands.
        state: JobState,
    },

    /// The store failed. It may have done what it was asked, so repeat a submit with its key.
    #[error("the store of jobs failed, perhaps after it did what was asked: {problem}")]
    #[non_exhaustive]
    Store {
        /// What went wrong.
        problem: String,
    },

    /// An argument makes no sense, such as an empty name for a group.
    #[error("{problem}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong with it.
        problem: String,
    },

    /// The runtime is shutting down, or the store cannot be opened.
    #[error(transparent)]
    #[non_exhaustive]
    Runtime {
        /// Which of the two.
        error: Box<Error>,
    },
}

impl JobError {
    pub(crate) fn runtime(error: Error) -> Self {
        let error = error.into();
        Self::Runtime { error }
    }

    /// Not `From`, which would put the store's own error type in the public API.
    pub(crate) fn store(error: impl std::fmt::Display) -> Self {
        let problem = error.to_string();
        Self::Store { problem }
    }
}
