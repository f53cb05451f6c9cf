//! Prints jobs and their results.

use std::fmt::{self, Display, Formatter};

use http::Method;
use quotalane::jobs::{Job, JobCounts, JobPage, JobResponse, JobState, Jobs};
use serde::Serialize;

use super::api::{Api, encoded, of_group};
use crate::report::text::{pretty_json, write_json_line};
use crate::{grid, output};

/// The states that have any jobs.
pub(crate) struct Tally(pub(crate) JobCounts);

struct Table(Vec<Job>);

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
        let page: JobPage = self.api.ask(Method::GET, &path).await?;
        self.next = page.next;
        Ok(Some(page.jobs))
    }
}

pub(super) async fn list(
    api: &Api,
    group: Option<&str>,
    state: Option<JobState>,
    limit: usize,
    is_json: bool,
) -> anyhow::Result<()> {
    let counts = api.known_counts(group).await?;
    if !is_json {
        output::print(format_args!("Jobs: {}\n", Tally(counts)))?;
    }
    let state = state.map(|state| format!("&state={}", state.as_str()));
    let (mut pages, mut left) = (Pages::new(api, group, &state.unwrap_or_default()), limit);
    while let Some(jobs) = pages.next(left).await? {
        left = left.saturating_sub(jobs.len());
        if is_json {
            print_lines(jobs)?;
        } else {
            output::print(Table(jobs))?;
        }
    }
    if pages.next(1).await?.is_some_and(|more| !more.is_empty()) {
        output::report("note", "there are more; raise --limit to see them");
    }
    Ok(())
}

pub(super) async fn show(api: &Api, id: &str) -> anyhow::Result<()> {
    let job: Job = api
        .ask(Method::GET, &format!("/jobs/{}", encoded(id)))
        .await?;
    output::print(pretty_json(&job)?)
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
        output::report(
            "warning",
            format_args!("{unfinished} unfinished, and so left out; --wait waits for them"),
        );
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

impl Display for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let rows = self.0.iter().map(|job| {
            let next = job.next_attempt_at.map(|at| format!("waits until {at:.0}"));
            let notes: Vec<_> = next.into_iter().chain(job.cause.clone()).collect();
            let [group, name] =
                [&job.group, &job.custom_id].map(|it| it.clone().unwrap_or_else(|| "-".into()));
            [
                job.id.clone(),
                job.state.as_str().into(),
                job.model.clone(),
                group,
                name,
                job.attempts.to_string(),
                notes.join("; "),
            ]
        });
        grid::write(
            f,
            7,
            [
                "id",
                "state",
                "model",
                "group",
                "custom id",
                "attempts",
                "note",
            ],
            rows,
        )
    }
}

impl Display for Tally {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let JobCounts {
            queued,
            running,
            batched,
            succeeded,
            failed,
            cancelled,
            ..
        } = self.0;
        let counts = std::iter::zip(
            [queued, running, batched, succeeded, failed, cancelled],
            JobState::ALL,
        );
        let counts = counts.filter(|(count, _)| *count > 0);
        let counts: Vec<_> = counts
            .map(|(count, state)| format!("{count} {}", state.as_str()))
            .collect();
        f.write_str(&if counts.is_empty() {
            "none".into()
        } else {
            counts.join(", ")
        })
    }
}
