//! Keeps what happened in one run, and sums it up. Time is an argument.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::client::Cause;
use super::plan::{Model, ModelLimit, Order, Plan, Role};
use super::report::{Figures, Group, LaneTimeline, LimitUse, ModelUse, Policy, Run, Waits, millis};
use crate::emulator::Charge;

/// How a call's wait ended.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    Served,
    Failed(Cause),
    /// The run ended while it waited.
    Waiting,
    /// The run ended while it was on its way to the provider.
    Travelling,
}

pub(super) struct Recorder {
    plan: Arc<Plan>,
    step: Duration,
    steps: usize,
    callers: Vec<Tally>,
    pub(super) models: Vec<ModelTally>,
    pub(super) unseen_served: Option<f64>,
    lanes: Vec<LaneTimeline>,
    /// Each step's charges, by model and lane.
    charges: BTreeMap<(usize, usize), Vec<Charge>>,
}

#[derive(Clone, Default)]
struct Tally {
    figures: Figures,
    waits_ms: Vec<u32>,
}

#[derive(Default)]
pub(super) struct ModelTally {
    answers: ModelUse,
    /// By its accepted calls after the warm-up.
    pub(super) charged: Charge,
    /// How long those calls took.
    pub(super) busy: Duration,
}

impl Recorder {
    pub(super) fn new(plan: &Arc<Plan>) -> Self {
        let step = plan.step();
        let steps = whole(plan.end.as_nanos().div_ceil(step.as_nanos())).max(1);
        let lane = |name: &String| LaneTimeline {
            lane: name.clone(),
            quota: Vec::new(),
            longest_wait_ms: vec![None; steps],
            rate_limited: vec![0; steps],
        };
        Self {
            plan: Arc::clone(plan),
            step,
            steps,
            callers: vec![Tally::default(); plan.callers.len()],
            models: plan.models.iter().map(|_| ModelTally::default()).collect(),
            unseen_served: None,
            lanes: plan.lanes.iter().map(lane).collect(),
            charges: BTreeMap::new(),
        }
    }

    pub(super) fn call(&mut self, caller: usize) {
        self.callers[caller].figures.calls += 1;
    }

    pub(super) fn rate_limited(&mut self, now: Duration, caller: usize, model: usize) {
        self.models[model].answers.rate_limited += 1;
        let figures = &mut self.callers[caller].figures;
        figures.attempts += 1;
        figures.rate_limited += 1;
        if now < self.plan.warm_up {
            figures.rate_limited_in_warm_up += 1;
        }
        let step = self.step_at(now);
        self.lanes[self.plan.callers[caller].lane].rate_limited[step] += 1;
    }

    pub(super) fn overloaded(&mut self, caller: usize, model: usize) {
        self.models[model].answers.overloaded += 1;
        let figures = &mut self.callers[caller].figures;
        figures.attempts += 1;
        figures.overloaded += 1;
    }

    pub(super) fn accepted(&mut self, now: Duration, order: &Order, model: usize, charge: Charge) {
        let answers = &mut self.models[model].answers;
        answers.served += 1;
        answers.tokens = answers.tokens.saturating_add(charge.tokens);
        let figures = &mut self.callers[order.caller].figures;
        figures.attempts += 1;
        figures.tokens = figures.tokens.saturating_add(charge.tokens);
        if now >= self.plan.end {
            return;
        }
        if now >= self.plan.warm_up {
            let tally = &mut self.models[model];
            tally.charged = tally.charged + charge;
            tally.busy = tally.busy.saturating_add(order.takes);
        }
        let (step, lane) = (self.step_at(now), self.plan.callers[order.caller].lane);
        let charges = self.charges.entry((model, lane));
        let charges = charges.or_insert_with(|| vec![Charge::default(); self.steps]);
        charges[step] = charges[step] + charge;
    }

    pub(super) fn ended(&mut self, caller: usize, waited: Range<Duration>, ending: Ending) {
        let wait_ms = millis(waited.end.saturating_sub(waited.start));
        let Tally { figures, waits_ms } = &mut self.callers[caller];
        waits_ms.push(u32::try_from(wait_ms).unwrap_or(u32::MAX));
        match ending {
            Ending::Served => figures.served += 1,
            Ending::Failed(cause) => {
                figures.failed += 1;
                *figures.failures.entry(cause).or_default() += 1;
            }
            Ending::Waiting => figures.waiting += 1,
            Ending::Travelling => {}
        }
        let step = self.step_at(waited.end);
        let longest = &mut self.lanes[self.plan.callers[caller].lane].longest_wait_ms[step];
        *longest = Some(wait_ms).max(*longest);
    }

    pub(super) fn fullest_limit(&self) -> Option<ModelLimit> {
        (self.plan.limits()).max_by(|a, b| self.used(*a).total_cmp(&self.used(*b)))
    }

    pub(super) fn summarise(&self, policy: Policy, charted: Option<ModelLimit>) -> Run {
        let limit_use = |it: ModelLimit| LimitUse {
            limit: self.plan.describe(it),
            used: self.used(it),
        };
        let limits: Vec<_> = self.plan.limits().map(limit_use).collect();
        let mut lanes = self.group_by(|role| Some(&role.lane));
        lanes.sort_by_key(|group| self.plan.lanes.iter().position(|it| *it == group.name));
        let model_use = |(model, tally): (&Model, &ModelTally)| ModelUse {
            name: model.name.clone(),
            ..tally.answers
        };
        let models = self.plan.models.iter().zip(&self.models).map(model_use);
        let timeline = |(lane, timeline): (usize, &LaneTimeline)| LaneTimeline {
            quota: charted.map_or_else(Vec::new, |limit| self.trailing_use(limit, lane)),
            ..timeline.clone()
        };
        Run {
            policy,
            tuning: None,
            quota_used: limits.iter().map(|it| it.used).reduce(f64::max),
            limits,
            unseen_served: self.unseen_served,
            models: models.collect(),
            total: sum(&self.callers),
            lanes,
            sources: self.group_by(|role| role.source.as_ref()),
            tenants: self.group_by(|role| role.tenant.as_ref()),
            features: self.group_by(|role| role.feature.as_ref()),
            timeline: self.lanes.iter().enumerate().map(timeline).collect(),
        }
    }

    fn group_by(&self, key: impl Fn(&Role) -> Option<&String>) -> Vec<Group> {
        let mut groups = BTreeMap::<&str, Vec<&Tally>>::new();
        for (caller, tally) in self.plan.callers.iter().zip(&self.callers) {
            if let Some(name) = key(&caller.role) {
                groups.entry(name).or_default().push(tally);
            }
        }
        let group = |(name, tallies): (&str, _)| Group {
            name: name.to_owned(),
            figures: sum(tallies),
        };
        groups.into_iter().map(group).collect()
    }

    /// A run that is shorter than the window may still spend one whole window's amount.
    fn used(&self, ModelLimit { model, limit }: ModelLimit) -> f64 {
        let measured = self.plan.end.saturating_sub(self.plan.warm_up);
        let windows = measured.div_duration_f64(limit.per).max(1.0);
        self.models[model].charged.of(limit.unit) as f64 / (limit.amount as f64 * windows)
    }

    /// The lane's share of the limit, over the whole steps that come nearest to one window.
    fn trailing_use(&self, ModelLimit { model, limit }: ModelLimit, lane: usize) -> Vec<f64> {
        let Some(charges) = self.charges.get(&(model, lane)) else {
            return vec![0.0; self.steps];
        };
        let span = whole((limit.per + self.step / 2).as_nanos() / self.step.as_nanos()).max(1);
        let windows = span as f64 * self.step.div_duration_f64(limit.per);
        let share = |last: usize| {
            let window = &charges[(last + 1).saturating_sub(span)..=last];
            let spent: f64 = window.iter().map(|it| it.of(limit.unit) as f64).sum();
            spent / (limit.amount as f64 * windows)
        };
        (0..self.steps).map(share).collect()
    }

    /// What happens after the end is shown in the last step.
    fn step_at(&self, time: Duration) -> usize {
        whole(time.as_nanos() / self.step.as_nanos()).min(self.steps - 1)
    }
}

fn whole(count: u128) -> usize {
    usize::try_from(count).unwrap_or(usize::MAX)
}

fn sum<'a>(tallies: impl IntoIterator<Item = &'a Tally>) -> Figures {
    let mut total = Figures::default();
    let mut waits_ms = Vec::new();
    for tally in tallies {
        total.add_counts(&tally.figures);
        waits_ms.extend_from_slice(&tally.waits_ms);
    }
    total.wait = Waits::of(waits_ms);
    total
}
