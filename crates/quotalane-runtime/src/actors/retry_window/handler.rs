//! Spreads each cooldown, and announces it.

use std::sync::Arc;

use quotalane_core::Moment;

use super::state::Cooling;
use super::{Cooldown, Member, Message, RetryWindowState};
use crate::actors::limiter;
use crate::actors::supervisor::ActorState;
use crate::context::Context;
use crate::telemetry::{EventKind, Subject};

impl ActorState for RetryWindowState {
    type Message = Message;

    fn handle(&mut self, message: &mut Message) {
        match message {
            Message::Cooldown(cooldown) => self.begin(cooldown),
            Message::Model(name, Some(member)) => {
                _ = self.models.insert(name.clone(), member.clone())
            }
            Message::Model(name, None) => _ = self.models.remove(name),
        }
    }

    fn advance(&mut self) -> Moment {
        let now = self.context.clock.now();
        for (_, ended) in self.cooling.extract_if(.., |_, it| it.latest.until <= now) {
            let lasted = ended.latest.until.since(ended.began);
            ended.announce(&self.context, EventKind::RetryWindowRelease { lasted });
        }
        (self.cooling.values().map(|it| it.latest.until).min()).unwrap_or(Moment::NEVER)
    }
}

impl RetryWindowState {
    fn begin(&mut self, new: &Cooldown) {
        self.advance();
        let known = self.cooling.get(&new.model);
        let is_later = known.is_none_or(|it| it.latest.until < new.until);
        let Some(own) = self.models.get(&new.model).filter(|_| is_later) else {
            return;
        };
        // A 429 is about a quota, so it holds every model that draws on the same one.
        let quota = own.quota.as_ref().filter(|_| new.is_own);
        let shares_it = |it: &&Member| quota.is_some() && it.quota.as_ref() == quota;
        for member in self.models.values().filter(shares_it) {
            let cool_down = limiter::Message::CoolDown(new.until, new.quota_metric.clone());
            member.actors.limiter.send(cool_down);
        }
        let cooling = Cooling {
            model: Arc::clone(&own.actors),
            began: known.map_or_else(|| self.context.clock.now(), |it| it.began),
            latest: new.clone(),
        };
        let event = EventKind::RetryWindowSet {
            until: self.context.clock.timestamp(new.until),
            quota_metric: new.quota_metric.as_deref().map(str::to_owned),
        };
        cooling.announce(&self.context, event);
        self.cooling.insert(new.model.clone(), cooling);
    }
}

impl Cooling {
    fn announce(&self, context: &Context, event: EventKind) {
        let subject = match &self.latest.call {
            Some((caller, tags)) => caller.subject(&self.model.labels, tags),
            None => Subject::model(&self.model.labels, self.began),
        };
        let now = context.clock.now();
        context.telemetry.publish(now, subject, event);
    }
}
