//! What the soak saw, and whether that passes.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quotalane_sim::emulator::Totals;

use crate::traffic::{Ending, Endings};
use crate::{MAX_CONCURRENCY, TOKENS_PER_WINDOW, TRIAL_CALLS_PER_SECOND, WINDOW};

/// What a gateway may rightly say to this traffic. The last follows a reply that was cut.
const REFUSALS: [&str; 4] = [
    "BUDGET_EXCEEDED",
    "CAPACITY_EXCEEDED",
    "RATE_LIMIT_EXCEEDED",
    "PROVIDER_FAILED",
];

/// The text of `/metrics`.
#[derive(Default)]
pub(crate) struct Metrics(pub(crate) String);

pub(crate) struct Findings {
    pub(crate) lasted: Duration,
    /// The gateway's memory in MiB, at even steps.
    pub(crate) resident: Vec<f64>,
    pub(crate) endings: Endings,
    /// Replies that a provider was told to break off.
    pub(crate) cuts: u64,
    pub(crate) tokens_in_time: u64,
    pub(crate) metrics: Metrics,
    pub(crate) openai: Totals,
    pub(crate) anthropic: Totals,
}

impl Metrics {
    /// The sum of the series that begin so. There must be one.
    fn sum(&self, start: &str) -> Result<f64> {
        let series = self
            .0
            .lines()
            .filter_map(|it| it.strip_prefix("quotalane_")?.strip_prefix(start));
        let values = series.filter_map(|it| it.rsplit_once(' ')?.1.parse::<f64>().ok());
        (values.reduce(|a, b| a + b)).with_context(|| format!("there is no metric {start}"))
    }

    /// Permits, waiters and jobs.
    pub(crate) fn unfinished(&self) -> Result<f64> {
        [
            "in_flight",
            "queue_depth",
            r#"jobs{state="queued""#,
            r#"jobs{state="running""#,
        ]
        .map(|it| self.sum(it))
        .into_iter()
        .sum()
    }
}

impl Findings {
    pub(crate) fn judge(&self) -> Result<()> {
        let fifths: Vec<f64> = (self.resident.chunks(self.resident.len().div_ceil(5)))
            .map(|it| it.iter().sum::<f64>() / it.len() as f64)
            .collect();
        println!("requests: {:?}", self.endings.counts);
        println!("mean resident MiB in each fifth of the run: {fifths:.1?}");
        let mut misses = 0;
        for (what, figure, range) in self.checks(fifths[4] / fifths[2])? {
            let verdict = if range.contains(&figure) {
                "ok"
            } else {
                "FAILED"
            };
            misses += usize::from(!range.contains(&figure));
            println!("{what:52}{figure:10.2}  {verdict}, wanted {range:?}");
        }
        ensure!(misses == 0, "{misses} of the checks failed");
        Ok(())
    }

    #[rustfmt::skip]
    fn checks(&self, growth: f64) -> Result<[(&str, f64, RangeInclusive<f64>); 15]> {
        let (metrics, seconds) = (&self.metrics, self.lasted.as_secs_f64());
        let count = |ending| self.endings.count(&ending) as f64;
        let is_odd = |it: &Ending| match it {
            Ending::Refused(code) => !REFUSALS.contains(&code.as_str()),
            Ending::Failed(status) => ![429, 500, 503, 529].contains(status),
            _ => false,
        };
        let odd: u64 = self.endings.counts.iter().filter_map(|(it, count)| is_odd(it).then_some(count)).sum();
        let used = self.tokens_in_time as f64 / TOKENS_PER_WINDOW as f64 / self.lasted.div_duration_f64(WINDOW);
        let (jobs, most_at_once) = (count(Ending::JobAccepted).max(1.0), MAX_CONCURRENCY as f64);
        let trial = TRIAL_CALLS_PER_SECOND as f64 * (seconds + 1.0);
        let (none, some) = (0.0..=0.0, 1.0..=f64::INFINITY);
        Ok([
            ("actors restarted", metrics.sum("actor_restarts_total")?, some.clone()),
            ("reloads", metrics.sum("reloads_total")?, some),
            ("memory in the last fifth, against the middle one", growth, 0.0..=1.1),
            ("permits, waiters and jobs left at the end", metrics.unfinished()?, none.clone()),
            ("calls left open at the providers", (self.openai.in_flight + self.anthropic.in_flight) as f64, none.clone()),
            ("calls over the provider's token limit", self.openai.refused as f64, none.clone()),
            ("part of that limit used", used, 0.8..=1.0),
            ("most calls at once at the narrow model", self.anthropic.peak_concurrency as f64, most_at_once - 2.0..=most_at_once),
            ("calls served to the tenant with a limit", self.endings.served_to_trial as f64, trial / 2.0..=trial),
            ("part of a budget spent", metrics.sum("budget_fill_ratio")?, 0.9..=1.0),
            ("groups of callers not served in the last 10 s", self.endings.stuck_groups() as f64, none.clone()),
            ("requests without an answer", count(Ending::Unanswered), none.clone()),
            ("answers that nothing explains", odd as f64, none),
            ("replies broken off", count(Ending::BrokenOff), 0.0..=self.cuts as f64),
            ("jobs that succeeded", metrics.sum(r#"jobs_finished_total{state="succeeded""#)?, jobs..=jobs),
        ])
    }
}
