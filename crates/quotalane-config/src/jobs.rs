//! `[jobs]`, and a lane's `spill`

use std::time::Duration;

use quotalane_core::{JobRetries, LanePolicy, Limit, Schedule, Spill};
use smol_str::SmolStr;

use crate::error::Result;
use crate::retry::{MAX_ATTEMPTS, ordered};
use crate::table::{Field, Table};
use crate::{lanes, schedule, schema};

const MAX_JOBS: u64 = 1_000_000_000;
const MAX_RUNNING: usize = 10_000;
/// OpenAI takes no more.
const MAX_BATCH_SIZE: u64 = 50_000;
const MAX_BATCHES: usize = 100;
const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST_POLL: Duration = Duration::from_hours(1);

/// The `[jobs]` table.
#[derive(Clone, Debug)]
pub struct JobSettings {
    /// `None` for the lowest.
    pub lane: Option<SmolStr>,
    /// How often and how soon a job is tried again.
    pub retries: JobRetries,
    /// How long one attempt may take.
    pub timeout: Duration,
    /// How many may be at the gate or the provider.
    pub max_running: usize,
    /// How many the store may hold.
    pub max_jobs: u64,
    /// How long a result is kept in any case.
    pub keep_at_least: Duration,
    /// When it is deleted in any case.
    pub keep_at_most: Duration,
    /// How many results are kept between the two.
    pub keep_count: u64,
    /// How often a batch is looked at.
    pub poll_interval: Duration,
    /// The hours for jobs that ask for them.
    pub off_peak: Option<Schedule>,
}

impl Default for JobSettings {
    fn default() -> Self {
        Self {
            lane: None,
            retries: JobRetries::default(),
            timeout: Duration::from_mins(10),
            max_running: 1_000,
            max_jobs: 5_000_000,
            keep_at_least: Duration::from_hours(3 * 24),
            keep_at_most: Duration::from_hours(30 * 24),
            keep_count: 100_000,
            poll_interval: Duration::from_mins(1),
            off_peak: None,
        }
    }
}

pub(crate) fn read(field: &Field<'_>, lanes: &[LanePolicy]) -> Result<JobSettings> {
    let (table, default) = (field.table(schema::JOBS)?, JobSettings::default());
    let up_to = |key, most, default| table.duration_or(key, SHORTEST..=most, default);
    let kept = ordered(&table, "keep_at_least", "keep_at_most")?;
    let (keep_at_least, keep_at_most) = range(kept, default.keep_at_least, default.keep_at_most);
    let off_peak = table.read("off_peak", |it| it.table(schema::OFF_PEAK))?;
    Ok(JobSettings {
        lane: table.read("lane", |it| lanes::named(it, lanes).map(SmolStr::new))?,
        retries: retries(&table)?,
        timeout: up_to("timeout", Limit::MAX_WINDOW, default.timeout)?,
        max_running: table.integer_or("max_running", 1..=MAX_RUNNING, default.max_running)?,
        max_jobs: table.integer_or("max_jobs", 1..=MAX_JOBS, default.max_jobs)?,
        keep_at_least,
        keep_at_most,
        keep_count: table.integer_or("keep_count", 0..=MAX_JOBS, default.keep_count)?,
        poll_interval: up_to("poll_interval", LONGEST_POLL, default.poll_interval)?,
        off_peak: off_peak.as_ref().map(schedule::hours).transpose()?,
    })
}

pub(crate) fn spill(field: &Field<'_>) -> Result<Spill> {
    let table = field.table(schema::SPILL)?;
    let spill = Spill {
        batch_size: table.integer_or("batch_size", 1..=MAX_BATCH_SIZE, 2_000)?,
        max_batches: table.integer_or("max_batches", 1..=MAX_BATCHES, 10)?,
        backlog: table.read("backlog", |it| it.integer(0..=MAX_JOBS))?,
        expected_wait: table.read("expected_wait", Field::duration)?,
    };
    if spill.backlog.is_none() && spill.expected_wait.is_none() {
        return Err(field
            .expected("a table with `backlog` or `expected_wait`, such as { backlog = 10_000 }"));
    }
    Ok(spill)
}

fn retries(table: &Table<'_>) -> Result<JobRetries> {
    let default = JobRetries::default();
    let backoffs = ordered(table, "base_backoff", "max_backoff")?;
    let (base_backoff, max_backoff) = range(backoffs, default.base_backoff, default.max_backoff);
    let overload = table.read_or(
        "overload_backoff",
        Field::duration,
        default.overload_backoff,
    )?;
    Ok(JobRetries {
        max_attempts: table.integer_or("max_attempts", 1..=MAX_ATTEMPTS, default.max_attempts)?,
        base_backoff,
        max_backoff,
        overload_backoff: overload,
        jitter: table.read_or("jitter", Field::duration, overload / 3)?,
    })
}

/// A lower and an upper duration. A default gives way to the one that is stated.
fn range(stated: [Option<Duration>; 2], low: Duration, high: Duration) -> (Duration, Duration) {
    let [stated_low, stated_high] = stated;
    let high = stated_high.unwrap_or(high.max(stated_low.unwrap_or_default()));
    (stated_low.unwrap_or(low.min(high)), high)
}
