//! Hands what the provider says to the follower of the limit that it is about.

use super::Quota;
use super::follower::{Mark, QuotaReport};
use super::layout::LimitMeters;
use super::standing::Memory;
use crate::{Limit, Moment, Notice, Sharing};

/// A provider reports on a model's quota, never on a cap that was put over a whole account.
fn is_the_providers(limit: &LimitMeters) -> bool {
    limit.is_rate && !matches!(limit.sharing, Some(Sharing::Account(_)))
}

fn used(now: Moment, limit: &LimitMeters) -> u64 {
    // A bucket's level does not say how much went within the window.
    (limit.used_by(now, |_| true)).max(limit.main.used(now, limit.capacity))
}

fn mark(now: Moment, limit: &LimitMeters, memory: &Memory) -> Mark {
    memory.follower.mark(now, used(now, limit))
}

impl Quota {
    /// How each limit stands, for a call that was just granted. `None` until a provider has spoken.
    pub(crate) fn marks(&self, now: Moment) -> Option<Box<[Mark]>> {
        let limits = std::iter::zip(&self.layout.limits, &self.memories);
        let is_following = self.memories.iter().any(|memory| memory.follower.is_active);
        is_following.then(|| {
            limits
                .map(|(limit, memory)| mark(now, limit, memory))
                .collect()
        })
    }

    pub(crate) fn on_report(&mut self, now: Moment, report: QuotaReport, marks: Option<&[Mark]>) {
        let limits = self.layout.limits.iter().enumerate().filter(|(_, limit)| {
            is_the_providers(limit)
                && limit.rate.resource == report.resource
                && limit.is_slow == (report.per >= Limit::DAY)
                // Figures for a shorter window than ours would look far too small.
                && limit.rate.per <= report.per
        });
        let Some((index, limit)) = limits.min_by_key(|(_, it)| it.rate.per.abs_diff(report.per))
        else {
            return;
        };
        let memory = &mut self.memories[index];
        let granted = marks.and_then(|marks| marks.get(index).copied());
        let granted = granted.unwrap_or_else(|| mark(now, limit, memory));
        memory.follower.on_report(now, report, granted);
    }

    /// Cuts the fullest limit, which is the likeliest to have been hit, unless figures explain it.
    /// None explain a limit on how fast traffic may ramp up.
    pub(crate) fn on_rate_limit(&mut self, now: Moment, is_ramp: bool) {
        if !is_ramp
            && self
                .memories
                .iter()
                .any(|it| it.follower.has_fresh_report(now))
        {
            return;
        }
        let limits = std::iter::zip(&self.layout.limits, &mut self.memories);
        let candidates = (limits.filter(|(limit, _)| is_the_providers(limit) && !limit.is_slow))
            .map(|(limit, memory)| (used(now, limit), limit.capacity, memory));
        let fill = |(used, capacity, _): &(u64, u64, _)| *used as f64 / *capacity as f64;
        if let Some((used, _, memory)) = candidates.max_by(|a, b| fill(a).total_cmp(&fill(b))) {
            memory.follower.on_bare_rate_limit(now, used);
        }
    }

    pub(crate) fn drifts(&mut self, now: Moment) -> impl Iterator<Item = Notice> {
        let limits = std::iter::zip(&self.layout.limits, &mut self.memories);
        limits.filter_map(move |(limit, memory)| {
            let (effective, cause) = memory.follower.drift(now)?;
            Some(Notice::Drift {
                limit: limit.rate,
                effective,
                cause,
            })
        })
    }
}
