//! Asks one model's actors for a permit.

use std::sync::Arc;

use quotalane_config::Mode;
use quotalane_core::{
    Answer, Blocked, Checks, Moment, Observation, Progress, Reason, Refusal, Request, Size,
};

use super::ActiveCall;
use super::routing::Admitted;
use crate::registry::Listing;
use crate::telemetry::EventKind;

/// A call whose time is up stops trying once it has been lost this often, as when other replicas
/// take its room.
const MAX_LOST: u8 = 8;

impl ActiveCall {
    /// Waits until `deadline` at most. The default moment stands for not waiting at all, which a
    /// deadline that merely passed on the way does not.
    pub(super) async fn ask(&mut self, deadline: Moment) -> Admitted {
        let target = Arc::clone(&self.target);
        self.has_queued = false;
        let mut tries = 0_u8;
        loop {
            let mut room = target.mailbox_room_now(self.caller.lane);
            if room.is_none() {
                // Boxed, as is all that few callers wait for, since every waiter would carry its size.
                room = Box::pin(target.mailbox_room(self.caller.lane)).await;
            }
            let mut pending = target.ask(self.request(deadline), room);
            let answer = loop {
                match pending.progress().await {
                    Progress::Queued(reason, until) => {
                        self.has_queued = true;
                        self.report_cooldown(reason, until);
                        self.begin_wait(Some(reason), until);
                    }
                    Progress::Answered(answer) => break Some(answer),
                    Progress::Lost => break None,
                }
            };
            tries = tries.saturating_add(1);
            let Some(answer) = answer else {
                if let Some(refusal) = self.why_give_up(deadline, tries) {
                    return self.accept((Err(refusal), None));
                }
                tokio::task::yield_now().await;
                continue;
            };
            let may_be_stale = tries == 1
                && !self.has_queued
                && answer.0.as_ref().is_err_and(Refusal::rests_on_meters);

            if !may_be_stale || !Box::pin(self.refresh_meters()).await {
                return self.accept(*answer);
            }
        }
    }

    /// Its request has been lost so many `tries`.
    fn why_give_up(&self, deadline: Moment, tries: u8) -> Option<Refusal> {
        let now = self.now();
        let overtaken = || Refusal::Later(Blocked::until(Reason::OverLimit, now));
        (self.target.actors.out_of_service(now))
            .or_else(|| (tries >= MAX_LOST && now >= deadline).then(overtaken))
    }

    /// Another replica may have freed what a refusal rests on. Says whether to ask again.
    async fn refresh_meters(&self) -> bool {
        match self.target.registry.upgrade() {
            Some(registry) => registry.store.refresh().await,
            None => false,
        }
    }

    fn accept(&mut self, answered: (Answer, Option<Observation>)) -> Admitted {
        let (answer, observation) = answered;
        self.observation = observation.map(|it| Box::new(self.by_names_alone().unwrap_or(it)));
        match answer {
            Err(Refusal::Unavailable { .. } | Refusal::Later(_) | Refusal::Crashed)
                if self.never_waits() =>
            {
                Ok(None)
            }
            answer => answer.map(Some).map_err(Box::new),
        }
    }

    pub(super) fn never_waits(&self) -> bool {
        self.options.bypass || self.target.mode != Mode::Enforce
    }

    pub(super) fn caps_its_waits(&self) -> bool {
        (self.options.own_limits.iter())
            .any(|it| it.max_permit_wait.or(it.max_quota_wait).is_some())
    }

    pub(super) fn begin_wait(&mut self, reason: Option<Reason>, until: Moment) {
        self.waiting_since.get_or_insert(self.asked);
        let until = self.target.context.clock.timestamp(until);
        self.emit(self.now(), EventKind::Wait { reason, until });
    }

    pub(super) fn report_cooldown(&self, reason: Reason, until: Moment) {
        if reason == Reason::CoolingDown {
            let until = self.target.context.clock.timestamp(until);
            self.emit(self.now(), EventKind::RetryWindowHit { until });
        }
    }

    /// What an enforcing gate would have said before it came to any limit.
    fn by_names_alone(&self) -> Option<Observation> {
        if self.target.listing == Listing::Unknown {
            return Some(Observation::never("unknown_model"));
        }
        let lane = self.target.lanes.find(self.options.lane.as_deref());
        lane.is_none().then(|| Observation::never("unknown_lane"))
    }

    fn request(&self, deadline: Moment) -> Request {
        let options = &self.options;

        Request {
            ticket: self.caller.ticket,
            lane: self.caller.lane,
            size: Size::Estimated(self.target.pricing(options)),
            who: self.target.who(options),
            deadline,
            own_limits: options.own_limits.clone(),
            is_retry: self.attempts > 0 || self.has_queued,
            is_observed: self.target.mode == Mode::Observe,
            // An observing limiter must see the request that an enforcing one would.
            checks: match self.target.mode {
                Mode::Off => Checks::Nothing,
                _ if options.bypass => Checks::Budgets,
                _ => Checks::All,
            },
        }
    }
}
