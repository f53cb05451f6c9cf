//! Finds the `headroom` that ends the top lane's wait on a window, by running again with it.

use std::fmt;

use quotalane::Config;
use quotalane_config::Settings;
use quotalane_core::Share;
use serde::Serialize;

use super::bounds::DAY;
use super::plan::Plan;
use super::render::units::{percent, wait};
use super::{Run, SimulationError};
use crate::emulator::Shape;

/// A p99 of at most this counts as no wait.
const NO_WAIT_MS: u64 = 50;
/// The percentages to choose from, in at most five runs.
const CHOICES: [u32; 16] = [3, 4, 6, 8, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 95];

/// The same traffic with more headroom for the top lane: the least that ends its wait, or else
/// the most that was tried. Its `Display` form says so in words.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HeadroomTrial {
    /// The top lane.
    pub lane: String,
    /// Its `headroom` in this run.
    pub headroom: f64,
    /// Whether its `reserve` had to be raised to the same.
    pub raises_reserve: bool,
    /// Whether its p99 wait fell to 50 ms or less, with no more of its calls failing.
    pub ends_wait: bool,
    /// Its p99 wait in this run.
    pub p99_ms: u64,
    /// The quota used in this run.
    pub quota_used: Option<f64>,
    /// The quota used with the config as it is.
    pub quota_used_before: Option<f64>,
    /// How many more calls failed, as one does that is too large for what its lane is left.
    pub further_failures: u64,
}

/// `None` unless the top lane waited in `before`, beside a lower lane and on a window. `run` runs
/// the same traffic under another config.
pub(super) fn search(
    plan: &Plan,
    before: &Run,
    run: impl Fn(Config) -> Result<Run, SimulationError>,
) -> Result<Option<HeadroomTrial>, SimulationError> {
    let has_window =
        (plan.limits()).any(|it| it.limit.shape != Shape::TokenBucket && it.limit.per < DAY);
    let [top, _, ..] = before.lanes.as_slice() else {
        return Ok(None);
    };
    let is_top = top.name == Settings::of(&plan.config).top_lane();
    // No headroom shortens the backoff after a 503.
    let waits_for_quota = top.figures.wait.p99_ms > NO_WAIT_MS && top.figures.overloaded == 0;
    if !(has_window && is_top && waits_for_quota) {
        return Ok(None);
    }
    let choices = CHOICES.map(|it| Choice::new(&plan.config, Share::percent(it)));
    let choices: Vec<_> = choices.into_iter().flatten().collect();
    let try_out = |choice: &Choice| {
        let after = run(choice.config.clone())?;
        let figures = after.lane(&top.name).unwrap_or(&after.total);
        Ok::<_, SimulationError>(HeadroomTrial {
            lane: top.name.clone(),
            headroom: choice.headroom.fraction(),
            raises_reserve: choice.raises_reserve,
            ends_wait: figures.wait.p99_ms <= NO_WAIT_MS && figures.failed <= top.figures.failed,
            p99_ms: figures.wait.p99_ms,
            quota_used: after.quota_used,
            quota_used_before: before.quota_used,
            further_failures: after.total.failed.saturating_sub(before.total.failed),
        })
    };

    let Some((most, mut untried)) = choices.split_last() else {
        return Ok(None);
    };
    let mut best = try_out(most)?;
    while best.ends_wait && !untried.is_empty() {
        let middle = untried.len() / 2;
        let trial = try_out(&untried[middle])?;
        if trial.ends_wait {
            (best, untried) = (trial, &untried[..middle]);
        } else {
            untried = &untried[middle + 1..];
        }
    }
    Ok(Some(best))
}

struct Choice {
    headroom: Share,
    raises_reserve: bool,
    config: Config,
}

impl Choice {
    /// `None` if the other lanes' reserves, or this one's cap, leave no room for it.
    fn new(config: &Config, headroom: Share) -> Option<Self> {
        let (mut settings, mut raises_reserve) = (Settings::of(config).clone(), false);
        for model in settings.models.values_mut().chain(&mut settings.unlisted) {
            let (top, lower) = model.policy.lanes.split_first_mut()?;
            raises_reserve = headroom > top.reserve;
            (top.headroom, top.reserve) = (Some(headroom), headroom.max(top.reserve));
            let mut others = lower.iter().map(|lane| lane.reserve);
            let reserved = others.try_fold(top.reserve, Share::checked_add);
            if reserved.is_none() || top.cap.is_some_and(|cap| cap < top.reserve) {
                return None;
            }
        }
        Some(Self {
            headroom,
            raises_reserve,
            config: settings.into_config(),
        })
    }
}

impl fmt::Display for HeadroomTrial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { lane, headroom, .. } = self;
        let reserve = if self.raises_reserve {
            " and as much reserve"
        } else {
            ""
        };
        let (before, after) = (percent(self.quota_used_before), percent(self.quota_used));
        if !self.ends_wait {
            let wait = wait(self.p99_ms);
            return write!(
                f,
                "No headroom ends the wait in {lane}. With headroom = {headroom}{reserve}, \
                 its p99 is {wait}, and the quota used goes from {before} to {after}."
            );
        }
        write!(
            f,
            "With headroom = {headroom}{reserve}, {lane} does not wait, \
             and the quota used goes from {before} to {after}."
        )?;
        match self.further_failures {
            0 => Ok(()),
            calls => write!(f, " Failed calls in lower lanes rise by {calls}."),
        }
    }
}
