//! Shows how far work has got, and how long the rest will take.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::ensure;
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use quotalane::jobs::JobCounts;
use tokio::time::Instant;

use super::api::Api;
use super::views::tally;
use crate::output;

const POLL: Duration = Duration::from_millis(500);
/// How long a gateway may be away, as for a restart.
const PATIENCE: Duration = Duration::from_mins(5);
/// Limits are per minute, so a shorter view would see only a burst or only the pause after it.
const PACE_OVER: Duration = Duration::from_mins(3);
/// Where there is no terminal for a bar.
const LINE_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Progress {
    bar: ProgressBar,
    pace: Pace,
    last_line: Instant,
}

/// How much was done by when.
#[derive(Default)]
struct Pace(VecDeque<(Instant, u64)>);

impl Progress {
    pub(super) fn new(verb: &'static str, total: u64) -> Self {
        let style =
            ProgressStyle::with_template("{prefix} {wide_bar} {human_pos}/{human_len}{msg}");
        let bar = ProgressBar::new(total).with_prefix(verb);
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        Self {
            bar,
            pace: Pace::default(),
            last_line: Instant::now(),
        }
    }

    pub(super) fn done(&self) -> u64 {
        self.bar.position()
    }

    pub(super) fn set(&mut self, done: u64, note: &str) {
        let (now, total) = (Instant::now(), self.bar.length().unwrap_or(done));
        let left = self.pace.time_left(now, done, total);
        let left = left.map(|left| format!(", about {} left", HumanDuration(left)));
        let message = [note, &left.unwrap_or_default()].concat();
        if self.bar.is_hidden() && now >= self.last_line + LINE_EVERY {
            output::report(&self.bar.prefix(), format!("{done} of {total}{message}"));
            self.last_line = now;
        }
        self.bar.set_message(message);
        self.bar.set_position(done);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

impl Pace {
    fn time_left(&mut self, now: Instant, done: u64, total: u64) -> Option<Duration> {
        self.0.push_back((now, done));
        let is_old = |(then, _): &mut (Instant, u64)| now - *then > PACE_OVER;
        while self.0.pop_front_if(is_old).is_some() {}
        let (then, earlier) = *self.0.front()?;
        let rounds = total.saturating_sub(done) as f64 / done.saturating_sub(earlier) as f64;
        Duration::try_from_secs_f64((now - then).as_secs_f64() * rounds).ok()
    }
}

pub(super) async fn wait(api: &Api, group: Option<&str>) -> anyhow::Result<JobCounts> {
    let (mut counts, mut last_seen) = (api.known_counts(group).await?, Instant::now());
    let mut progress = Progress::new("Finished", 0);
    while counts.unfinished() > 0 {
        let notes = [(counts.failed, "failed"), (counts.batched, "in batches")];
        let notes = notes.into_iter().filter(|(count, _)| *count > 0);
        let mut notes: Vec<_> = notes.map(|(n, what)| format!(", {n} {what}")).collect();
        notes.extend((last_seen.elapsed() > POLL).then(|| ", the gateway does not answer".into()));
        let done = counts.finished();
        progress.bar.set_length(done + counts.unfinished());
        progress.set(done, &notes.concat());
        tokio::time::sleep(POLL).await;
        match api.counts(group).await {
            Err(error) if error.may_pass() && last_seen.elapsed() < PATIENCE => {}
            fresh => (counts, last_seen) = (fresh?, Instant::now()),
        }
    }
    Ok(counts)
}

pub(super) async fn wait_for_success(api: &Api, group: Option<&str>) -> anyhow::Result<()> {
    let counts = wait(api, group).await?;
    output::print(tally(counts))?;
    ensure!(
        counts.failed == 0,
        "{} failed; `quotalane jobs list --state failed` tells why, and `retry` queues them again",
        counts.failed
    );
    ensure!(
        counts.cancelled == 0,
        "{} cancelled; `quotalane jobs retry --cancelled` queues them again",
        counts.cancelled
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_pace_of_the_last_minutes() {
        let (mut pace, start, minute) = (Pace::default(), Instant::now(), Duration::from_mins(1));
        let mut after = |minutes, done| pace.time_left(start + minute * minutes, done, 1_000);

        assert_eq!(after(0, 100), None);
        assert_eq!(after(1, 100), None);
        assert_eq!(after(2, 400), Some(minute * 4));
        assert_eq!(after(5, 600), Some(minute * 6));
    }
}
