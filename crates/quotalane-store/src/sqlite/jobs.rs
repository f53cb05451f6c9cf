//! Jobs in a file of their own, so that no backlog slows the writing of meters, or a start.
//!
//! Each operation of a [`JobStore`](crate::jobs::JobStore) is a function of its name here, which
//! the file's thread runs.
#![expect(
    clippy::needless_pass_by_value,
    reason = "operations take what the Redis store's do"
)]

mod changes;
mod queries;
mod schema;
mod worker;

pub(crate) use changes::{apply, claim, purge, put_batch, renew, submit};
pub(crate) use queries::{batches, counts, get, list, members, queues};
pub use worker::SqliteJobs;
