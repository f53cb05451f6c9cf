//! Builds the supervision tree, and supervises its root.

use std::sync::Arc;

use quotalane_core::{LaneId, Moment};

use super::Worker;
use super::adaptive::AdaptiveConcurrency;
use super::child::Child;
use super::dispatcher::Dispatcher;
use super::limiter::Limiter;
use super::retry_window::RetryWindow;
use super::supervisor::Family;
use super::worker::Supervised;
use crate::context::Context;
use crate::model::Model;
use crate::telemetry::ActorKind;

/// One runtime's actors.
pub(crate) struct Tree {
    context: Arc<Context>,
    family: Family,
    pub(super) root: Arc<Child>,
}

impl Tree {
    pub(crate) fn new(context: &Arc<Context>) -> Self {
        let retry_window = Supervised(Arc::new(RetryWindow::new(Arc::clone(context))));
        let retry_window = Child::new(context, ActorKind::RetryWindow, (None, None), retry_window);
        let family = Family::new(vec![retry_window]);
        let kind = ActorKind::RuntimeSupervisor;
        Self {
            context: Arc::clone(context),
            root: Child::new(context, kind, (None, None), family.clone()),
            family,
        }
    }

    /// The model's addresses keep its mail until its actors are up.
    pub(crate) fn add(&self, model: &Arc<Model>) {
        let limiter = Limiter(Arc::clone(model));
        let mut children = vec![self.worker(ActorKind::Limiter, model, None, limiter)];
        if let Some(adaptive) = AdaptiveConcurrency::new(model) {
            children.push(self.worker(ActorKind::AdaptiveConcurrency, model, None, adaptive));
        }
        children.extend(model.lane_ids().map(|lane| {
            let dispatcher = Dispatcher(Arc::clone(model), lane);
            self.worker(ActorKind::Dispatcher, model, Some(lane), dispatcher)
        }));
        let (kind, family) = (ActorKind::ModelSupervisor, Family::new(children));
        (self.family).adopt(Child::new(&self.context, kind, (Some(model), None), family));
    }

    pub(crate) fn remove(&self, model: &Arc<Model>) {
        (self.family).disown(|child| (child.model.iter()).any(|its| Arc::ptr_eq(its, model)));
    }

    /// Keeps the root running, by the same rules as any other actor. It never returns.
    pub(crate) async fn supervise(&self) {
        loop {
            let due = self.root.due().unwrap_or(Moment::NEVER);
            if due > self.context.clock.now() {
                self.context.clock.sleep_until(due).await;
            }
            if let Some(task) = self.root.start(None).await {
                // ractor tells only a supervisor why an actor ended, and the root has none.
                let _ = task.await;
                self.root.on_death("the runtime supervisor ended");
            }
        }
    }

    pub(crate) fn close(&self) {
        self.root.close();
    }

    fn worker(
        &self,
        kind: ActorKind,
        model: &Arc<Model>,
        lane: Option<LaneId>,
        worker: impl Worker,
    ) -> Arc<Child> {
        let role = Supervised(Arc::new(worker));
        Child::new(&self.context, kind, (Some(model), lane), role)
    }
}
