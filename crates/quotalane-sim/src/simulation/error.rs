use std::io;

use super::ScenarioError;
use super::bounds::{MAX_ATTEMPTS, MAX_CALLS, MAX_MODELS, MAX_OPEN_CALLS};
use crate::emulator;

/// Why a simulation gave no report.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SimulationError {
    /// The scenario cannot be used, or not with this config.
    #[error(transparent)]
    Scenario(#[from] ScenarioError),
    /// The provider cannot be emulated.
    #[error(transparent)]
    Provider(#[from] emulator::ConfigError),
    /// Quotalane did not start.
    #[error(transparent)]
    Gate(#[from] quotalane::Error),
    /// The operating system gave tokio no runtime.
    #[error("cannot start a runtime")]
    Runtime(#[source] io::Error),
    /// The run would take too long.
    #[error(
        "the run makes over {MAX_CALLS} calls or {MAX_ATTEMPTS} attempts; \
         shorten `duration` or lower the load"
    )]
    TooManyCalls,
    /// The run would take too much memory.
    #[error("over {MAX_OPEN_CALLS} calls are open at once; shorten the run or lower the load")]
    TooManyOpenCalls,
    /// The config leads calls to a model for which the run has no room.
    #[error("calls go to {model:?}, but a run has at most {MAX_MODELS} models; use fewer")]
    NotEmulated {
        /// The model.
        model: String,
    },
    /// The log cannot be read.
    #[error(transparent)]
    Log(#[from] quotalane::usage::ReadError),
    /// The log covers too much time.
    #[error("the log runs from {start} to {last}; replay at most 31 days of it")]
    LogTooLong {
        /// When its first call came.
        start: jiff::Timestamp,
        /// When its last call came.
        last: jiff::Timestamp,
    },
    /// The log is beyond one of the simulator's bounds.
    #[error("the log holds more than {most} {what}; replay a part of it")]
    LogTooLarge {
        /// The bound.
        most: usize,
        /// What it counts.
        what: &'static str,
    },
}
