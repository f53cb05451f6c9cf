//! Jobs that all replicas work on. Each operation is one run of `lua/jobs.lua`.

use std::time::Duration;

use quotalane_core::{JobState, Moment};
use redis::{FromRedisValue, ToRedisArgs};

use super::connection::{Fault, Line};
use super::script::{JOBS, Run};
use crate::jobs::{
    Counts, Fields, Listing, MAX_PAGE_BYTES, MAX_SCANNED, Move, NewJob, Payload, Purge, QueueLoad,
    Scope, StoreError, StoredBatch, StoredJob, Submitted, TakeJobs, millis, moment,
};

/// No call waits for these, and a job may be megabytes.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Leases on jobs are renewed each second.
const SHORTEST_LEASE: Duration = Duration::from_secs(3);

type Result<T> = std::result::Result<T, StoreError>;
type RawJob = (String, Fields, Option<Vec<u8>>);

/// The jobs of all replicas.
#[derive(Debug)]
pub struct RedisJobs {
    pub(super) line: Line,
    pub(super) prefix: String,
    pub(super) lease: Duration,
}

/// One that is there has a mark before it, since it may be empty.
fn optional(argument: Option<impl AsRef<[u8]>>) -> Vec<u8> {
    argument.map_or_else(Vec::new, |it| [b"=", it.as_ref()].concat())
}

fn names(Scope { tenant, group }: Scope) -> (String, String) {
    (tenant.unwrap_or_default(), group.unwrap_or_default())
}

fn field(payload: Payload) -> &'static str {
    match payload {
        Payload::None => "",
        Payload::Request => "request",
        Payload::Reply => "reply",
    }
}

fn stored(jobs: Vec<RawJob>) -> Result<Vec<StoredJob>> {
    let job = |(id, fields, payload)| StoredJob::new(id, fields, payload);
    let jobs: Option<_> = jobs.into_iter().map(job).collect();
    Ok(jobs.ok_or(Fault::Garbled)?)
}

impl RedisJobs {
    pub(crate) async fn submit(
        &self,
        now: Moment,
        jobs: Vec<NewJob>,
        most: u64,
    ) -> Result<Submitted> {
        let jobs = jobs.into_iter().map(|job| {
            let texts = (job.id, job.queue, job.tenant, job.group, job.about);
            (texts, job.digest, millis(job.due), job.request)
        });
        let arguments = ("submit", millis(now), most, jobs.collect::<Vec<_>>());
        let (outcome, numbers): (String, Vec<usize>) = self.run(arguments).await?;
        Ok(match (outcome.as_str(), numbers.as_slice()) {
            ("kept", _) => Submitted::Kept(numbers.iter().map(|it| *it == 1).collect()),
            ("conflict", &[place]) => Submitted::Conflict(place),
            _ => Submitted::Full,
        })
    }

    pub(crate) async fn get(&self, ids: Vec<String>, payload: Payload) -> Result<Vec<StoredJob>> {
        stored(self.run(("get", field(payload), ids)).await?)
    }

    pub(crate) async fn list(&self, listing: Listing) -> Result<(Vec<StoredJob>, Option<u64>)> {
        let state = listing.state.map_or("", JobState::as_str);
        let page = (listing.after, listing.limit, field(listing.payload));
        let bounds = (MAX_SCANNED, MAX_PAGE_BYTES);
        let arguments = ("list", names(listing.scope), state, page, bounds);
        let (jobs, next): (_, u64) = self.run(arguments).await?;
        Ok((stored(jobs)?, (next > 0).then_some(next)))
    }

    pub(crate) async fn counts(&self, scope: Scope) -> Result<Counts> {
        self.run(("counts", names(scope))).await
    }

    pub(crate) async fn queues(
        &self,
        now: Moment,
        after: String,
        most: usize,
    ) -> Result<Vec<QueueLoad>> {
        let arguments = ("queues", millis(now), self.lease_millis(), after, most);
        let loads: Vec<(String, u64, i64)> = self.run(arguments).await?;
        let loads = loads.into_iter().map(|(name, ready, due)| QueueLoad {
            name,
            ready,
            due: if due < 0 { Moment::NEVER } else { moment(due) },
        });
        Ok(loads.collect())
    }

    pub(crate) async fn claim(&self, now: Moment, claim: TakeJobs) -> Result<Vec<StoredJob>> {
        let wanted = (claim.queue, claim.jobs, claim.bytes);
        let taker = (claim.state.as_str(), claim.holder);
        let arguments = ("claim", millis(now), self.lease_millis(), wanted, taker);
        stored(self.run(arguments).await?)
    }

    pub(crate) async fn renew(&self, held: Vec<(String, String)>) -> Result<Vec<bool>> {
        self.run(("renew", held)).await
    }

    pub(crate) async fn apply(&self, now: Moment, moves: Vec<Move>) -> Result<Vec<bool>> {
        let moves = moves.into_iter().map(|change| {
            let from: Vec<_> = change.from.iter().map(|it| it.as_str()).collect();
            (
                (change.id, from.join(" "), optional(change.holder)),
                (change.to.as_str(), millis(change.due)),
                optional(change.attempts.map(|it| it.to_string())),
                optional(change.note),
                optional(change.queue),
                optional(change.reply),
            )
        });
        let arguments = ("apply", millis(now), moves.collect::<Vec<_>>());
        self.run(arguments).await
    }

    pub(crate) async fn purge(&self, now: Moment, purge: Purge) -> Result<usize> {
        let times = (millis(now), millis(purge.overdue));
        self.run(("purge", times, purge.keep, purge.most)).await
    }

    pub(crate) async fn batches(&self) -> Result<Vec<StoredBatch>> {
        let batches: Vec<(String, u64, String)> = self.run("batches").await?;
        let batch = |(id, version, record)| StoredBatch {
            id,
            version,
            record,
        };
        Ok(batches.into_iter().map(batch).collect())
    }

    pub(crate) async fn put_batch(&self, batch: StoredBatch) -> Result<bool> {
        let arguments = ("put_batch", batch.id, batch.version, batch.record);
        self.run(arguments).await
    }

    pub(crate) async fn members(&self, batch: String) -> Result<Vec<String>> {
        self.run(("members", batch)).await
    }

    fn lease_millis(&self) -> u128 {
        self.lease.max(SHORTEST_LEASE).as_millis()
    }

    /// `operation` is its name and what it takes. Tuples and lists in it are flattened.
    async fn run<T: FromRedisValue>(&self, operation: impl ToRedisArgs) -> Result<T> {
        let run = Run {
            keys: vec![self.prefix.clone()],
            arguments: operation.to_redis_args(),
        };
        // It may hold megabytes.
        drop(operation);
        Ok(self.line.run(&JOBS, &run, TIMEOUT).await?)
    }
}

impl From<Fault> for StoreError {
    fn from(fault: Fault) -> Self {
        Self(fault.to_string())
    }
}
