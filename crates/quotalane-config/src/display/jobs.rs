//! Prints how jobs are run and kept.

use std::fmt::{self, Formatter};

use super::lanes::write_schedule;
use super::layout::{Count, NONE, Time, or, write_fact};
use crate::Settings;

pub(super) fn write_jobs(f: &mut Formatter<'_>, config: &Settings) -> fmt::Result {
    let Some(jobs) = &config.jobs else {
        return Ok(());
    };
    writeln!(f, "\nJobs")?;
    let (lane, retries) = (or(config.job_lanes().next(), NONE), jobs.retries);
    let (running, timeout) = (Count(jobs.max_running), Time(jobs.timeout));
    let run = format!("in {lane}, {running} at a time, for up to {timeout} each");
    write_fact(f, "run", run)?;
    write_fact(f, "attempts", retries.max_attempts)?;
    let (first, cap) = (Time(retries.base_backoff), Time(retries.max_backoff));
    write_fact(f, "after a 429", format!("{first}, doubling up to {cap}"))?;
    let (overload, jitter) = (Time(retries.overload_backoff), Time(retries.jitter));
    let backoff = format!("{overload} times the attempt, plus up to {jitter}");
    write_fact(f, "after a 5xx", backoff)?;
    let [least, most, poll] = [jobs.keep_at_least, jobs.keep_at_most, jobs.poll_interval].map(Time);
    let (newest, stored) = (Count(jobs.keep_count), Count(jobs.max_jobs));
    let kept = format!("kept for {least}; the newest {newest} for {most}");
    write_fact(f, "results", kept)?;
    write_fact(f, "at most", format!("{stored} jobs in the store"))?;
    write_fact(f, "batches", format!("looked at every {poll}"))?;
    (jobs.off_peak.iter()).try_for_each(|hours| write_schedule(f, "off-peak", hours))
}
