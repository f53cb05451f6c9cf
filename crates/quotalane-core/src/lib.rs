//! The decisions behind Quotalane. Nothing here does I/O or reads a clock: time is an argument.
//!
//! Services import the `quotalane` crate. This one is its implementation and has no stable API.

mod allotment;
mod cost;
mod failure;
mod policy;
mod share;
mod time;
mod usage;

pub use allotment::{Allotment, LaneAllotment, PermitShare, permit_shares};
pub use cost::{Cost, Resource, TokenRule, TokensCounted};
pub use failure::{Failure, FailureKind};
pub use policy::{Concurrency, LanePolicy, Limit, MeterKind, ModelPolicy, RetryPolicy};
pub use share::Share;
pub use time::Moment;
pub use usage::{Tokens, Usage};
