//! Removes the results that may go, and keeps the gauge of jobs up to date.

use std::sync::Arc;
use std::time::Duration;

use quotalane_core::Moment;
use quotalane_runtime::layers::record_jobs;
use quotalane_store::jobs::{Purge, Scope, StoreError};

use crate::context::JobContext;

const EVERY: Duration = Duration::from_secs(2);
/// A larger step would hold up the store's other work.
const STEP: usize = 500;

pub(super) async fn run(context: Arc<JobContext>) {
    loop {
        // The runner tells of a store that fails.
        let _ = tidy(&context).await;
        tokio::time::sleep(EVERY).await;
    }
}

async fn tidy(context: &JobContext) -> Result<(), StoreError> {
    let (now, settings) = (context.now(), context.config().settings);
    let respite = Moment::default() + settings.keep_at_most.saturating_sub(settings.keep_at_least);
    let purge = Purge {
        overdue: Moment::default() + now.since(respite),
        keep: settings.keep_count,
        most: STEP,
    };
    while context.store.purge(now, purge).await? == STEP {}
    record_jobs(context.store.counts(Scope::default()).await?);
    Ok(())
}
