//! Deferred jobs. Applications use them as `quotalane::jobs`, which has their manual.
//!
//! Whatever that module does not re-export is for the gateway, and is not stable.

mod attempt;
mod context;
mod error;
mod handle;
mod job;
mod outcome;
mod record;
mod request;
mod runner;
mod screening;
mod sender;
mod spill;

pub use error::JobError;
pub use handle::{Jobs, start_jobs};
pub use job::{Job, JobCounts, JobPage, JobQuery, JobResponse, Receipt};
use quotalane_core::JobState;
pub use request::JobRequest;
pub use sender::ReplyBody;
