//! What the limits would have said of a call that is admitted whatever they say.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Blocked, Moment, Reason, Refusal, Request};

crate::named_variants! {
    /// What an enforcing gate would have done with an attempt.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
    #[non_exhaustive]
    pub enum Decision: Display {
        /// It would have gone at once.
        Admit = "admit",
        /// It would have waited, and then gone.
        Delay = "delay",
        /// It would have been refused.
        Reject = "reject",
    }
}

/// A [`Decision`], with its grounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observation {
    /// What would have happened.
    pub decision: Decision,
    /// What was in the way, by its name in metrics.
    pub reason: Option<&'static str>,
    /// How long it would have been in the way, if that can be known.
    pub delay: Option<Duration>,
}

impl Observation {
    pub(crate) const ADMIT: Self = Self {
        decision: Decision::Admit,
        reason: None,
        delay: None,
    };

    /// A refusal that no wait would mend.
    pub fn never(reason: &'static str) -> Self {
        Self {
            decision: Decision::Reject,
            reason: Some(reason),
            delay: None,
        }
    }

    /// Of a call that would have stood in a queue.
    pub(crate) fn queued(now: Moment, request: &Request, blocked: &Blocked) -> Self {
        let mut held = Self::held(now, blocked.reason, blocked.retry_at);
        // A call is queued on any hope of refunds, but is judged by the likely wait.
        let for_quota = request.own().max_quota_wait.unwrap_or(Duration::MAX);
        let allowed = request.deadline.since(now).min(for_quota);
        if held.delay.is_none_or(|delay| delay <= allowed) {
            held.decision = Decision::Delay;
        }
        held
    }

    /// Of a call that would have been refused. `None` if no call at all is admitted.
    pub(crate) fn refused(now: Moment, refusal: &Refusal) -> Option<Self> {
        match refusal {
            Refusal::Later(it) => Some(Self::held(now, it.reason, it.retry_at)),
            Refusal::TooLarge { .. } => Some(Self::never("too_large")),
            Refusal::OverBudget(_) => Some(Self::never("budget_exceeded")),
            Refusal::Unavailable { .. } | Refusal::Crashed | Refusal::Closed => None,
        }
    }

    fn held(now: Moment, reason: Reason, until: Moment) -> Self {
        Self {
            // Nobody can know when a call in flight will end.
            delay: (reason != Reason::NoPermits).then(|| until.since(now)),
            ..Self::never(reason.as_str())
        }
    }
}
