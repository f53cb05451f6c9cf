//! Moves the limit, and tells the limiter.

use quotalane_core::Aimd;

use super::{ConcurrencyState, Message};
use crate::actors::limiter;
use crate::actors::supervisor::ActorState;
use crate::telemetry::{EventKind, Subject};

impl ActorState for ConcurrencyState {
    type Message = Message;

    fn handle(&mut self, message: &mut Message) {
        match message {
            Message::Success => self.adapt(Aimd::on_success),
            Message::RateLimit => self.adapt(Aimd::on_rate_limit),
            Message::Configure(policy) => {
                self.aimd = policy.map(Aimd::from);
                // An earlier resize may reach the limiter after the reload does.
                self.resize();
            }
            Message::CatchUp(reply) => reply.send(()),
        }
    }

    fn rebuild(&mut self) {
        self.resize();
    }
}

impl ConcurrencyState {
    fn adapt(&mut self, change: fn(&mut Aimd)) {
        let Some(aimd) = &mut self.aimd else {
            return;
        };
        let from = aimd.limit();
        change(aimd);
        let to = aimd.limit();
        if from != to {
            self.resize();
            let now = self.context.clock.now();
            let subject = Subject::model(&self.actors.labels, now);
            let event = EventKind::ConcurrencyChanged { from, to };
            self.context.telemetry.publish(now, subject, event);
        }
    }

    fn resize(&self) {
        let limit = self.aimd.map(Aimd::limit);
        self.actors.limiter.send(limiter::Message::Resize(limit));
    }
}
