//! Pauses a background lane while the lane that it yields to is unhealthy.

use std::time::Duration;

use crate::ledger::{ModelLedger, OpenMeter, Role, Scope};
use crate::meter::MeterSpec;
use crate::{LaneId, Moment, Resource, Share};

/// A lane that is paused again soon after it resumed stays paused longer, up to this many times.
const MAX_STRETCH: u32 = 16;

/// When a lane pauses for another's sake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PausePolicy {
    /// The lane whose health counts.
    pub lane: LaneId,
    /// The most of its attempts that may meet a 429.
    pub max_429_rate: Share,
    /// The most that 95% of its calls may take until their reply begins, waiting included.
    pub max_p95: Duration,
    /// Fewer calls than this say nothing about the p95.
    pub min_samples: u64,
    /// How far back calls count.
    pub window: Duration,
    /// How long it must have been healthy before the paused lane resumes.
    pub resume_after: Duration,
}

impl PausePolicy {
    /// The default thresholds, for yielding to `lane`.
    pub fn yielding_to(lane: LaneId) -> Self {
        Self {
            lane,
            max_429_rate: Share::new(0.005).unwrap_or_default(),
            max_p95: Duration::from_millis(3_500),
            min_samples: 20,
            window: Duration::from_secs(60),
            resume_after: Duration::from_secs(30),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Pause {
    policy: PausePolicy,
    /// In the ledger, so that all models of one account see the same health.
    attempts: OpenMeter,
    rate_limited: OpenMeter,
    timed: OpenMeter,
    slow: OpenMeter,
    state: State,
}

#[derive(Clone, Copy, Debug, Default)]
struct State {
    is_paused: bool,
    /// When the pause ends, or when the last one did.
    turns: Moment,
    stretch: u32,
}

impl Pause {
    pub(crate) fn new(
        now: Moment,
        ledger: &ModelLedger,
        account: &str,
        lane: &str,
        policy: PausePolicy,
    ) -> Self {
        let counts = ["attempts", "rate-limited", "timed", "slow"];
        let [attempts, rate_limited, timed, slow] = counts.map(|count| {
            let role = Role::Health(lane, count);
            let name = Scope::Account(account).meter(role, Resource::Requests, policy.window);
            ledger.open(now, name, &MeterSpec::tally(policy.window))
        });
        Self {
            policy,
            attempts,
            rate_limited,
            timed,
            slow,
            state: State::default(),
        }
    }

    pub(crate) fn continue_from(&mut self, earlier: &Self) {
        self.state = earlier.state;
    }

    pub(crate) fn watches(&self, lane: LaneId) -> bool {
        self.policy.lane == lane
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.state.is_paused
    }

    pub(crate) fn record(
        &self,
        now: Moment,
        ledger: &ModelLedger,
        was_rate_limited: bool,
        latency: Option<Duration>,
    ) {
        let counts = [
            (&self.attempts, true),
            (&self.rate_limited, was_rate_limited),
            (&self.timed, latency.is_some()),
            (&self.slow, latency > Some(self.policy.max_p95)),
        ];
        for (meter, _) in counts.into_iter().filter(|(_, applies)| *applies) {
            meter.take(now, ledger, 1, None);
        }
    }

    /// When the lane may resume, if it is paused.
    pub(crate) fn holds(&mut self, now: Moment, ledger: &ModelLedger) -> Option<Moment> {
        let healthy_at = self.healthy_at(now, ledger);
        let state = &mut self.state;
        if healthy_at.is_some() && !state.is_paused {
            let is_relapse = state.stretch > 0 && now < state.turns + self.policy.window * 2;
            state.stretch = if is_relapse {
                (state.stretch * 2).min(MAX_STRETCH)
            } else {
                1
            };
            state.is_paused = true;
        }
        let calm = self.policy.resume_after * state.stretch;
        if let Some(healthy_at) = healthy_at {
            state.turns = healthy_at + calm;
        } else if state.is_paused {
            // Good calls may have outweighed the bad ones before those left the window.
            state.turns = state.turns.min(now + calm);
            state.is_paused = now < state.turns;
        }
        state.is_paused.then_some(state.turns)
    }

    /// When enough bad calls will have left the window, if there are too many now.
    fn healthy_at(&self, now: Moment, ledger: &ModelLedger) -> Option<Moment> {
        let timed = self.timed.used(now, ledger);
        let slow = self.slow.falls_to(now, ledger, timed / 20);
        let most_refused = self.policy.max_429_rate.of(self.attempts.used(now, ledger));
        let refused = self.rate_limited.falls_to(now, ledger, most_refused);
        refused.max(slow.filter(|_| timed >= self.policy.min_samples))
    }
}
