//! The decisions behind Quotalane. Nothing here does I/O or reads a clock: time is an argument.
//!
//! Services import the `quotalane` crate. This one is its implementation and has no stable API.
//! Start reading at [`Scheduler`].

mod aimd;
mod allotment;
mod backoff;
mod calibration;
mod cooldown;
mod cost;
mod estimate;
mod failure;
pub mod ledger;
mod meter;
mod observe;
mod permits;
mod policy;
mod queue;
mod quota;
pub mod report;
mod request;
mod restart;
mod retry;
mod scheduler;
mod share;
mod time;
mod usage;

pub use aimd::Aimd;
pub use allotment::{Allotment, LaneAllotment, PermitShare, permit_shares};
pub use backoff::Backoff;
pub use calibration::Calibration;
pub use cost::{Cost, Resource, TokenRule, TokensCounted};
pub use estimate::{Estimate, Inspected};
pub use failure::{Failure, FailureKind};
pub use meter::{Level, MeterSpec};
pub use observe::{Decision, Observation};
pub use policy::{Concurrency, LanePolicy, Limit, MeterKind, ModelPolicy, RetryPolicy};
pub use quota::LimitLevel;
pub use request::{Blocked, LaneId, Outcome, Patience, Rate, Reason, Refusal, Request, Ticket};
pub use restart::{Restart, RestartRecord};
pub use retry::{Retries, Verdict};
pub use scheduler::{Admission, Answer, LaneLoad, PermitId, Scheduler, Snapshot};
pub use share::Share;
pub use time::Moment;
pub use usage::{Tokens, Usage};
