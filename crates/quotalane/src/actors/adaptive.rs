//! Resizes a model's concurrency limit from how its calls fare.

use std::sync::Arc;

use parking_lot::Mutex;
use quotalane_core::{Aimd, Moment};

use super::{Address, Letter, LimiterMessage, Worker};
use crate::model::Model;
use crate::telemetry::{EventKind, Subject};

pub(crate) enum Feedback {
    Success,
    RateLimit,
}

impl Letter for Feedback {}

pub(super) struct AdaptiveConcurrency {
    model: Arc<Model>,
    address: Address<Feedback>,
    aimd: Mutex<Aimd>,
}

impl AdaptiveConcurrency {
    pub(super) fn new(model: &Arc<Model>) -> Option<Self> {
        let concurrency = model.config.policy.concurrency?;
        let aimd = Aimd::new(concurrency.max.get(), concurrency.adaptive_ceiling?.get());
        Some(Self {
            model: Arc::clone(model),
            address: model.adaptive.clone()?,
            aimd: Mutex::new(aimd),
        })
    }
}

impl Worker for AdaptiveConcurrency {
    type Message = Feedback;

    fn address(&self) -> &Address<Feedback> {
        &self.address
    }

    fn handle(&self, feedback: Option<Feedback>) -> Moment {
        let mut aimd = self.aimd.lock();
        let from = aimd.limit();
        match feedback {
            Some(Feedback::Success) => aimd.on_success(),
            Some(Feedback::RateLimit) => aimd.on_rate_limit(),
            None => {}
        }
        let to = aimd.limit();
        if to != from {
            self.model.limiter.send(LimiterMessage::Resize(to));
            let now = self.model.context.clock.now();
            let subject = Subject::model(&self.model, now);
            (self.model.context).emit(now, subject, EventKind::ConcurrencyChanged { from, to });
        }
        Moment::NEVER
    }

    fn on_outage(&self, until: Moment) {
        self.model.suspend(until);
    }
}
