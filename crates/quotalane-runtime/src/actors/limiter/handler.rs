//! Gives each message to the core's limiter, and sends on what comes of it.

use quotalane_core::{Moment, Notice};

use super::{LimiterState, Message, Query};
use crate::actors::retry_window::Cooldown;
use crate::actors::supervisor::ActorState;
use crate::actors::{dispatcher, retry_window};
use crate::call::Tags;
use crate::telemetry::Caller;

impl ActorState for LimiterState {
    type Message = Message;

    fn handle(&mut self, message: &mut Message) {
        // What is only booked counts from when it happened. What may grant needs the time now.
        let now = match message {
            Message::Report(at, ..) | Message::Revise(at, ..) => self.time_of(*at),
            Message::Settle(settlement) => self.time_of(settlement.at),
            _ => self.time_of_turn(),
        };
        if matches!(message, Message::Admit(..) | Message::Offer(..)) {
            // Before any caller can have its permit, and be done with it.
            self.actors.set_replaceable_from(Moment::NEVER);
        }
        let limiter = &mut self.limiter;
        match message {
            Message::Admit(waiter, _) => limiter.admit(now, waiter),
            Message::Offer(offer, _) => limiter.on_offer(now, offer),
            Message::Report(_, permit, reports) => limiter.report(now, *permit, reports),
            Message::Revise(_, permit, usage) => limiter.revise(now, *permit, *usage),
            Message::Settle(settlement) => {
                limiter.settle(now, settlement.permit, &settlement.ending);
                if let Some(call) = &settlement.throttled {
                    self.announce(Some(call));
                }
            }
            Message::Resize(limit) => limiter.resize(now, *limit),
            Message::CoolDown(until, metric) => limiter.cool_down(*until, metric.clone()),
            Message::Reconfigure(policy, ledger) => limiter.reconfigure(now, policy, ledger),
            Message::Drain(deadline, reply) => {
                limiter.drain(now, *deadline);
                self.drained = Some(reply.take());
            }
            Message::Suspend(until) => limiter.suspend(now, *until),
            Message::Query(query) => self.answer(query),
        }
    }

    fn advance(&mut self) -> Moment {
        if self.limiter.next_wake() < Moment::NEVER {
            let now = self.read_clock();
            self.limiter.advance(now);
        }
        self.has_read_clock = false;
        let gauges_due = self.publish_gauges();
        self.send_news();
        (self.limiter.next_wake().min(gauges_due)).min(self.limiter.save(self.now))
    }

    fn on_wake(&mut self) {
        let now = self.read_clock();
        self.limiter.look_again(now);
    }

    fn rebuild(&mut self) {
        let now = self.read_clock();
        self.limiter.rebuild(now);
    }

    fn blame(&mut self) -> bool {
        self.limiter.blame()
    }

    fn on_outage(&mut self, until: Moment) {
        self.limiter.suspend(self.now, until);
        self.send_news();
        self.drained = None;
    }
}

impl LimiterState {
    fn answer(&mut self, query: &mut Query) {
        let now = self.now;
        self.limiter.catch_up(now);
        // Whoever asks may ask a dispatcher next, or look for events.
        self.send_news();
        let limiter = &mut self.limiter;
        match query {
            Query::Snapshot(reply) => reply.send(limiter.snapshot(now)),
            Query::Fill(reply) => reply.send(limiter.fill(now)),
            Query::Tenant(tenant, reply) => reply.send(limiter.tenant(now, tenant)),
            Query::Spends(lane, calls, reply) => {
                let spend = |call| limiter.price(now, *lane, call).spend;
                reply.send(calls.iter().map(spend).collect());
            }
        }
    }

    fn send_news(&mut self) {
        for id in self.limiter.lane_ids() {
            let (lane, updates) = (self.actors.lane(id), self.limiter.take_updates(id));
            lane.set_has_waiters(self.limiter.has_waiters(id));
            if !updates.is_empty() {
                lane.dispatcher.send(dispatcher::Message::Updates(updates));
            }
        }
        self.announce(None);
        self.actors
            .set_replaceable_from(self.limiter.replaceable_from());
        if let Some(mut drained) = self.drained.take_if(|_| self.limiter.is_idle()) {
            drained.send(());
        }
    }

    /// `throttled` is the call whose 429 has just been taken in.
    fn announce(&mut self, throttled: Option<&(Caller, Tags)>) {
        let (labels, telemetry) = (&self.actors.labels, &self.context.telemetry);
        for notice in self.limiter.take_notices() {
            match notice {
                Notice::Cooldown {
                    is_own,
                    until,
                    quota_metric,
                } => self
                    .retry_window
                    .send(retry_window::Message::Cooldown(Cooldown {
                        model: labels.name.clone(),
                        until,
                        quota_metric,
                        is_own,
                        call: throttled.filter(|_| is_own).cloned(),
                    })),
                notice => telemetry.publish_notice(self.now, labels, notice),
            }
        }
    }
}
