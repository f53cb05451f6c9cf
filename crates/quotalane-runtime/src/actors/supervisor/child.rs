//! One place in the supervision tree, and the record of the actors that have had it.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use parking_lot::Mutex;
use quotalane_core::{LaneId, Moment, RestartRecord};
use ractor::{Actor, ActorCell, ActorId, ActorRuntime, SpawnErr};
use tokio::task::JoinHandle;

use super::address::Notification;
use super::{Address, Message};
use crate::actors::ModelActors;
use crate::clock::Clock;
use crate::context::Context;
use crate::telemetry::{ActorKind, EventKind, Subject};
#[cfg(test)]
pub(super) use crate::tests::KillSwitch;

/// A panic's text is reported, but not at any length.
const MAX_CAUSE_CHARS: usize = 200;

pub(in crate::actors) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;
pub(super) type Started<'a> = BoxFuture<'a, Result<JoinHandle<()>, SpawnErr>>;

/// What a supervisor needs from each kind of actor.
pub(crate) trait Role: Send + Sync + 'static {
    fn start<'a>(&'a self, child: &'a Child, parent: Option<ActorCell>) -> Started<'a>;

    /// Waits until the dead actor has left its state and its mail. Says whether one call killed it.
    fn on_death(&self) -> BoxFuture<'_, bool>;

    fn on_outage(&self, until: Moment);

    /// No actor will have this role again.
    fn close(&self);

    #[cfg(test)]
    fn wake(&self);
    #[cfg(any(test, feature = "chaos"))]
    fn children(&self) -> Vec<Arc<Child>> {
        Vec::new()
    }
}

pub(crate) struct Child {
    pub(crate) kind: ActorKind,
    pub(crate) model: Option<Arc<ModelActors>>,
    lane: Option<LaneId>,
    pub(crate) role: Box<dyn Role>,
    context: Arc<Context>,
    life: Mutex<Life>,
    #[cfg(test)]
    pub(crate) kill_switch: KillSwitch,
}

#[derive(Default)]
struct Life {
    actor: Option<ActorCell>,
    record: RestartRecord,
    /// The last death and its cause, until the restart is reported.
    death: Option<(Moment, String)>,
}

impl Child {
    pub(in crate::actors) fn new(
        context: &Arc<Context>,
        kind: ActorKind,
        model: Option<&Arc<ModelActors>>,
        lane: Option<LaneId>,
        role: impl Role,
    ) -> Arc<Self> {
        Arc::new(Self {
            kind,
            model: model.cloned(),
            lane,
            role: Box::new(role),
            context: Arc::clone(context),
            life: Mutex::default(),
            #[cfg(test)]
            kill_switch: KillSwitch::default(),
        })
    }

    pub(super) fn clock(&self) -> &Clock {
        &self.context.clock
    }

    pub(crate) fn actor(&self) -> Option<ActorCell> {
        self.life.lock().actor.clone()
    }

    pub(super) fn is(&self, actor: ActorId) -> bool {
        (self.life.lock().actor.as_ref()).is_some_and(|cell| cell.get_id() == actor)
    }

    /// When to start an actor, if none has the role.
    pub(in crate::actors) fn due(&self) -> Option<Moment> {
        let life = self.life.lock();
        life.actor.is_none().then(|| life.record.next_start())
    }

    /// Starts an actor. A failure to start counts as a death.
    pub(in crate::actors) async fn start(
        &self,
        parent: Option<ActorCell>,
    ) -> Option<JoinHandle<()>> {
        let mut starting = self.role.start(self, parent);
        // ractor makes a span for each actor, which the application's subscriber may panic on.
        let started = poll_fn(|cx| {
            let poll = catch_unwind(AssertUnwindSafe(|| starting.as_mut().poll(cx)));
            poll.unwrap_or_else(|_| Poll::Ready(Err(SpawnErr::StartupFailed("it panicked".into()))))
        });
        match started.await {
            Ok(task) => {
                self.report_restart();
                Some(task)
            }
            Err(error) => {
                drop(starting);
                self.on_death(&error.to_string()).await;
                None
            }
        }
    }

    pub(super) async fn spawn<M: Message, A: Actor<Msg = Notification>>(
        &self,
        actor: A,
        arguments: A::Arguments,
        address: &Address<M>,
        parent: Option<ActorCell>,
    ) -> Result<JoinHandle<()>, SpawnErr> {
        // Names are process-wide, so actors have none: two runtimes can share a process.
        let (actor, task) = match parent {
            Some(parent) => ActorRuntime::spawn_linked(None, actor, arguments, parent).await?,
            None => ActorRuntime::spawn(None, actor, arguments).await?,
        };
        self.life.lock().actor = Some(actor.get_cell());
        address.open(actor);
        Ok(task)
    }

    /// A death that is put down to one call does not count towards the restart limit: that call
    /// fails by itself, and the others must go on.
    pub(in crate::actors) async fn on_death(&self, cause: &str) {
        let is_excused = self.role.on_death().await;
        let (now, mut life) = (self.clock().now(), self.life.lock());
        let restart = (!is_excused).then(|| life.record.on_death(now));
        let dead = life.actor.take();
        life.death = Some((now, cause.chars().take(MAX_CAUSE_CHARS).collect()));
        drop((life, dead));
        if let Some(restart) = restart.filter(|it| it.is_outage) {
            self.on_outage(restart.at);
        }
    }

    pub(super) fn on_outage(&self, until: Moment) {
        // In this order, a caller whose request is dropped finds the reason.
        if let Some(model) = &self.model {
            model.suspend(until);
        }
        self.role.on_outage(until);
    }

    /// Its supervisor has died. ractor kills it too, but does not wait for it.
    pub(super) async fn dismiss(&self) {
        if let Some(actor) = self.actor() {
            actor.kill();
            self.role.on_death().await;
            self.life.lock().actor = None;
        }
    }

    pub(in crate::actors) fn close(&self) {
        self.role.close();
        let actor = self.life.lock().actor.take();
        if let Some(actor) = actor {
            actor.kill();
        }
    }

    fn report_restart(&self) {
        let mut life = self.life.lock();
        let Some((died, cause)) = life.death.take() else {
            return;
        };
        let event = EventKind::ActorRestarted {
            actor: self.kind,
            restarts: life.record.deaths().max(1),
            cause,
        };
        drop(life);
        let subject = Subject {
            model: self.model.as_ref().map(|it| &it.labels),
            lane: self.lane,
            ..Subject::since(died)
        };
        (self.context.telemetry).publish(self.clock().now(), subject, event);
    }
}
