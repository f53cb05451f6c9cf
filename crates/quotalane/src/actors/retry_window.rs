//! Keeps the cooldowns of all models, and announces when each begins and ends.
//!
//! The limiter that meets a 429 stops granting by itself. This is for everyone else:
//! subscribers, and the models that share its quota.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quotalane_core::Moment;
use smol_str::SmolStr;

use super::{Address, Letter, LimiterMessage, Worker};
use crate::call::Tags;
use crate::context::Context;
use crate::model::Model;
use crate::telemetry::{Caller, EventKind, Subject};

pub(crate) struct Cooldown {
    pub(super) model: Arc<Model>,
    pub(super) until: Moment,
    pub(super) quota_metric: Option<SmolStr>,
    /// The call that met the 429.
    pub(super) caller: Option<Box<(Caller, Tags)>>,
}

impl Letter for Cooldown {}

impl Cooldown {
    fn subject(&self, began: Moment) -> Subject<'_> {
        match &self.caller {
            Some(caller) => caller.0.subject(&self.model, &caller.1),
            None => Subject::model(&self.model, began),
        }
    }
}

pub(super) struct RetryWindow {
    context: Arc<Context>,
    /// By model, each with the moment at which it began.
    cooling: Mutex<BTreeMap<SmolStr, (Moment, Cooldown)>>,
}

impl RetryWindow {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            cooling: Mutex::default(),
        }
    }

    /// A 429 is about a quota, so it holds every model that draws on the same one.
    fn broadcast(&self, cooldown: &Cooldown) {
        let models = self
            .context
            .registry()
            .map(|it| it.models())
            .unwrap_or_default();
        let (own, others): (Vec<_>, Vec<_>) =
            models.iter().partition(|it| it.name == cooldown.model.name);
        let Some(quota) = own.first().and_then(|own| own.config.quota.as_ref()) else {
            return;
        };
        for model in others
            .iter()
            .filter(|it| it.config.quota.as_ref() == Some(quota))
        {
            (model.limiter).send(LimiterMessage::CoolDown(
                cooldown.until,
                cooldown.quota_metric.clone(),
            ));
        }
    }
}

impl Worker for RetryWindow {
    type Message = Cooldown;

    fn address(&self) -> &Address<Cooldown> {
        &self.context.retry_window
    }

    fn handle(&self, cooldown: Option<Cooldown>) -> Moment {
        let now = self.context.clock.now();
        let mut cooling = self.cooling.lock();
        for (_, (began, ended)) in cooling.extract_if(.., |_, (_, held)| held.until <= now) {
            let lasted = ended.until.since(began);
            let event = EventKind::RetryWindowRelease { lasted };
            self.context.emit(now, ended.subject(began), event);
        }
        if let Some(cooldown) = cooldown {
            self.broadcast(&cooldown);
            let name = cooldown.model.name.clone();
            let began = cooling.get(&name).map_or(now, |(began, _)| *began);
            let (_, cooldown) = cooling
                .entry(name)
                .insert_entry((began, cooldown))
                .into_mut();
            let event = EventKind::RetryWindowSet {
                until: cooldown.until.into(),
                quota_metric: cooldown.quota_metric.as_deref().map(str::to_owned),
            };
            self.context.emit(now, cooldown.subject(began), event);
        }
        let ends = cooling.values().map(|(_, cooldown)| cooldown.until);
        ends.min().unwrap_or(Moment::NEVER)
    }
}
