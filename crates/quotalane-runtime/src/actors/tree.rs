//! Builds the supervision tree, and supervises its root.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use quotalane_core::ledger::SharedLedger;
use quotalane_core::{Aimd, LaneId, ModelPolicy, Moment};
use smol_str::SmolStr;
use tokio::sync::watch;

use super::concurrency::ConcurrencyState;
use super::dispatcher::DispatcherState;
use super::limiter::LimiterState;
use super::retry_window::{self, Member, RetryWindowState};
use super::supervisor::{ActorState, BoxFuture, Child, Children, Role, Supervised};
use super::task::TaskState;
use super::{Address, ModelActors, concurrency, limiter};
use crate::context::Context;
use crate::telemetry::{ActorKind, ModelLabels};

/// One runtime's actors.
pub(crate) struct Tree {
    context: Arc<Context>,
    children: Children,
    root: Arc<Child>,
    retry_window: Address<retry_window::Message>,
    models: Mutex<Models>,
    #[cfg(any(test, feature = "chaos"))]
    tasks: Mutex<Vec<Address<super::task::Message>>>,
}

#[derive(Default)]
struct Models {
    running: HashMap<SmolStr, Running>,
    /// Those that were stopped, until their limiters have given back their meters.
    stopping: HashMap<SmolStr, watch::Receiver<()>>,
}

struct Running {
    actors: Arc<ModelActors>,
    children: Children,
    policy: Arc<ModelPolicy>,
    /// Closes when its limiter's state is dropped.
    limiter: watch::Receiver<()>,
}

impl Tree {
    pub(crate) fn new(context: &Arc<Context>) -> Self {
        let (children, retry_window) = (Children::default(), Address::new());
        let role = Supervised::new(&retry_window, RetryWindowState::new(context));
        children.adopt(Child::new(
            context,
            ActorKind::RetryWindow,
            None,
            None,
            role,
        ));
        let kind = ActorKind::RuntimeSupervisor;
        Self {
            context: Arc::clone(context),
            root: Child::new(context, kind, None, None, children.clone()),
            children,
            retry_window,
            models: Mutex::default(),
            #[cfg(any(test, feature = "chaos"))]
            tasks: Mutex::default(),
        }
    }

    /// Starts a model's actors. Their addresses keep its mail meanwhile.
    pub(crate) fn start_model(
        &self,
        labels: ModelLabels,
        policy: Arc<ModelPolicy>,
        ledger: &SharedLedger,
    ) -> Arc<ModelActors> {
        let (actors, models) = (Arc::new(ModelActors::new(labels)), &mut *self.models.lock());
        let (is_running, limiter) = watch::channel(());
        let model = Running {
            actors,
            children: Children::default(),
            policy,
            limiter,
        };
        self.tell_retry_window(&model);

        let (role, supply) = Supervised::awaiting(&model.actors.limiter);
        let (context, retry_window) = (Arc::clone(&self.context), self.retry_window.clone());
        let (actors, policy) = (Arc::clone(&model.actors), Arc::clone(&model.policy));
        let ledger = ledger.clone();
        let start = move || {
            let state =
                LimiterState::new(context, actors, retry_window, policy, &ledger, is_running);
            supply(state);
        };
        let actors = Arc::clone(&model.actors);
        if let Some(mut predecessor) = models.stopping.remove(&actors.labels.name) {
            tokio::spawn(async move {
                let _ = predecessor.changed().await;
                start();
            });
        } else {
            start();
        }
        self.adopt(&model, ActorKind::Limiter, None, role);

        let concurrency = ConcurrencyState {
            aimd: model.policy.concurrency.map(Aimd::from),
            context: Arc::clone(&self.context),
            actors: Arc::clone(&actors),
        };
        let role = Supervised::new(&actors.concurrency, concurrency);
        self.adopt(&model, ActorKind::AdaptiveConcurrency, None, role);
        self.start_dispatchers(&model, 0);
        let (kind, role) = (ActorKind::ModelSupervisor, model.children.clone());
        let supervisor = Child::new(&self.context, kind, Some(&actors), None, role);
        self.children.adopt(supervisor);
        models.running.insert(actors.labels.name.clone(), model);
        actors
    }

    /// Waiters, permits, what was spent and what was learned all stay.
    pub(crate) fn reconfigure(&self, policy: Arc<ModelPolicy>, ledger: &SharedLedger) {
        let mut models = self.models.lock();
        let Some(model) = models.running.get_mut(&policy.name) else {
            return;
        };
        let before = std::mem::replace(&mut model.policy, Arc::clone(&policy));
        self.start_dispatchers(model, before.lanes.len());
        self.tell_retry_window(model);
        let (actors, concurrency) = (&model.actors, policy.concurrency);
        let reconfigure = limiter::Message::Reconfigure(policy, ledger.clone());
        actors.limiter.send(reconfigure);
        if concurrency != before.concurrency {
            let configure = concurrency::Message::Configure(concurrency);
            actors.concurrency.send(configure);
        }
    }

    /// What the model has spent goes back to the shared ledger.
    pub(crate) fn stop_model(&self, name: &SmolStr) {
        let mut models = self.models.lock();
        models.stopping.retain(|_, it| it.has_changed().is_ok());
        if let Some(model) = models.running.remove(name) {
            models.stopping.insert(name.clone(), model.limiter);
        }
        self.retry_window
            .send(retry_window::Message::Model(name.clone(), None));
        (self.children).disown(|child| child.model.iter().any(|it| it.labels.name == *name));
    }

    /// Runs what `start` gives, and again whenever that panics, until it comes to its end.
    pub(crate) fn keep_running<F>(
        &self,
        kind: ActorKind,
        mut start: impl FnMut() -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let (address, children) = (Address::new(), self.children.clone());
        let place = Arc::new(OnceLock::new());
        let its_place = Arc::clone(&place);
        let start = move || -> BoxFuture<'static, ()> {
            let (task, children, place) = (start(), children.clone(), Arc::clone(&its_place));
            Box::pin(async move {
                task.await;
                let own = place.get().map(Weak::as_ptr);
                children.disown(|child| own == Some(child));
            })
        };
        let mut state = TaskState {
            start: Box::new(start),
            address: address.clone(),
            task: None,
        };
        // It runs from now, even if the tree is closed before its actor has started.
        state.advance();
        let role = Supervised::new(&address, state);
        let child = Child::new(&self.context, kind, None, None, role);
        place.get_or_init(|| Arc::downgrade(&child));
        self.children.adopt(child);
        #[cfg(any(test, feature = "chaos"))]
        self.tasks.lock().push(address);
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
                self.root.on_death("the runtime supervisor ended").await;
            }
        }
    }

    /// Stops every actor. Whoever still waits is refused.
    pub(crate) fn close(&self) {
        for model in self.models.lock().running.values() {
            model.actors.close();
        }
        self.root.close();
    }

    #[cfg(any(test, feature = "chaos"))]
    pub(crate) fn kill(&self, nth: usize) {
        let all_children = self.all_children();
        if let Some(actor) = all_children[nth % all_children.len()].actor() {
            actor.kill();
        }
    }

    #[cfg(any(test, feature = "chaos"))]
    pub(crate) fn kill_tasks(&self) {
        for task in &*self.tasks.lock() {
            task.send(super::task::Message::Abort);
        }
    }

    /// The root, and all that are below it.
    #[cfg(any(test, feature = "chaos"))]
    pub(crate) fn all_children(&self) -> Vec<Arc<Child>> {
        let (mut all_children, mut next) = (vec![Arc::clone(&self.root)], 0);
        while let Some(child) = all_children.get(next) {
            all_children.extend(child.role.children());
            next += 1;
        }
        all_children
    }

    fn start_dispatchers(&self, model: &Running, first: usize) {
        for lane in (first..model.policy.lanes.len()).map(LaneId) {
            let state = DispatcherState::new(&self.context, lane, &model.actors.limiter);
            let role = Supervised::new(&model.actors.lane(lane).dispatcher, state);
            self.adopt(model, ActorKind::Dispatcher, Some(lane), role);
        }
    }

    fn adopt(&self, model: &Running, kind: ActorKind, lane: Option<LaneId>, role: impl Role) {
        let child = Child::new(&self.context, kind, Some(&model.actors), lane, role);
        model.children.adopt(child);
    }

    fn tell_retry_window(&self, model: &Running) {
        let (actors, quota) = (Arc::clone(&model.actors), model.policy.quota.clone());
        let (name, member) = (model.policy.name.clone(), Some(Member { actors, quota }));
        self.retry_window
            .send(retry_window::Message::Model(name, member));
    }
}
