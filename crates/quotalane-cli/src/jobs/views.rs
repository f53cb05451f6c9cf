//! Prints jobs and their results.

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use quotalane::jobs::{Job, JobCounts, JobPage, JobResponse, JobState, Jobs};
use serde::Serialize;

use super::api::{Api, of_group};
use crate::output;
use crate::text::{grid, write_json_line};

const HEADINGS: [&str; 7] = [
    "id",
    "state",
    "model",
    "group",
    "custom id",
    "attempts",
    "note",
];

#[derive(clap::Args)]
pub(super) struct ListArgs {
    /// Only those of this group.
    #[arg(long)]
    group: Option<String>,
    /// Only those in this state.
    #[arg(long, value_parser = states())]
    state: Option<JobState>,
    /// The most jobs to list.
    #[arg(long, default_value_t = 50)]
    limit: usize,
    /// Print a line of JSON for each job.
    #[arg(long)]
    json: bool,
}

fn states() -> impl TypedValueParser<Value = JobState> {
    let names = PossibleValuesParser::new(JobState::ALL.iter().map(|it| it.as_str()));
    names.try_map(|name| JobState::from_name(&name).context("it is no state"))
}

/// A line of OpenAI's batch output format.
#[derive(Serialize)]
struct ResultLine {
    id: String,
    custom_id: Option<String>,
    response: Option<JobResponse>,
    error: Option<ResultError>,
}

#[derive(Serialize)]
struct ResultError {
    code: JobState,
    message: String,
}

/// The pages of a listing.
struct Pages<'a> {
    api: &'a Api,
    query: String,
    next: Option<u64>,
}

impl<'a> Pages<'a> {
    fn new(api: &'a Api, group: Option<&str>, more: &str) -> Self {
        Self {
            api,
            query: of_group("/jobs", group) + more,
            next: Some(0),
        }
    }

    async fn next(&mut self, limit: usize) -> anyhow::Result<Option<Vec<Job>>> {
        let Some(after) = self.next.filter(|_| limit > 0) else {
            return Ok(None);
        };
        let path = format!("{}&after={after}&limit={limit}", self.query);
        let page: JobPage = self.api.get(&path).await?;
        self.next = page.next;
        Ok(Some(page.jobs))
    }
}

pub(super) async fn list(api: &Api, args: &ListArgs) -> anyhow::Result<()> {
    let (group, state, limit) = (args.group.as_deref(), args.state, args.limit);
    let counts = api.known_counts(group).await?;
    if !args.json {
        output::print(tally(counts))?;
    }
    let state = state.map(|state| format!("&state={}", state.as_str()));
    let (mut pages, mut left) = (Pages::new(api, group, &state.unwrap_or_default()), limit);
    while let Some(jobs) = pages.next(left).await? {
        left = left.saturating_sub(jobs.len());
        if args.json {
            print_lines(jobs)?;
        } else {
            output::print(grid(7, HEADINGS, jobs.into_iter().map(row)))?;
        }
    }
    if pages.next(1).await?.is_some_and(|more| !more.is_empty()) {
        output::report("note", "there are more; raise --limit to see them");
    }
    Ok(())
}

pub(super) async fn results(api: &Api, group: Option<&str>) -> anyhow::Result<()> {
    api.known_counts(group).await?;
    let (mut pages, mut unfinished) = (Pages::new(api, group, "&responses=true"), 0);
    while let Some(jobs) = pages.next(Jobs::MAX_AT_ONCE).await? {
        let (finished, others): (Vec<_>, Vec<_>) =
            jobs.into_iter().partition(|job| job.state.is_finished());
        unfinished += others.len();
        print_lines(finished.into_iter().map(ResultLine::from))?;
    }
    if unfinished > 0 {
        output::warn(format_args!(
            "{unfinished} unfinished, and so left out; --wait waits for them"
        ));
    }
    Ok(())
}

fn print_lines(items: impl IntoIterator<Item: Serialize>) -> anyhow::Result<()> {
    let mut lines = String::new();
    for item in items {
        write_json_line(&mut lines, &serde_json::to_string(&item)?)?;
    }
    output::print(lines)
}

impl From<Job> for ResultLine {
    fn from(job: Job) -> Self {
        let message = job.cause.filter(|_| job.state == JobState::Failed);
        let message = message.unwrap_or_else(|| "it was cancelled".into());
        Self {
            id: job.id,
            custom_id: job.custom_id,
            response: job.response,
            error: (job.state != JobState::Succeeded).then_some(ResultError {
                code: job.state,
                message,
            }),
        }
    }
}

fn row(job: Job) -> [String; 7] {
    let next = job.next_attempt_at.map(|at| format!("waits until {at:.0}"));
    let notes: Vec<_> = next.into_iter().chain(job.cause).collect();
    let notes = notes.join("; ");
    let [group, name] = [job.group, job.custom_id].map(|it| it.unwrap_or_else(|| "-".into()));
    let (state, attempts) = (job.state.as_str().to_owned(), job.attempts.to_string());
    [job.id, state, job.model, group, name, attempts, notes]
}

/// A line with the states that have any jobs.
pub(crate) fn tally(of: JobCounts) -> String {
    let unfinished = [of.queued, of.running, of.batched];
    let counts = [unfinished, [of.succeeded, of.failed, of.cancelled]].concat();
    let counts: Vec<_> = (counts.into_iter().zip(JobState::ALL))
        .filter(|(count, _)| *count > 0)
        .map(|(count, state)| format!("{count} {}", state.as_str()))
        .collect();
    if counts.is_empty() {
        return "Jobs: none\n".to_owned();
    }
    format!("Jobs: {}\n", counts.join(", "))
}
