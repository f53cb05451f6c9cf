//! Keeps a set of children running: each is restarted by itself, up to a limit.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use quotalane_core::Moment;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};

use super::Address;
use super::address::Notification;
use super::alarm::Alarm;
use super::child::{BoxFuture, Child, Role, Started};
use crate::clock::Clock;

/// A supervisor's children. The list outlives the supervisor, which only acts on it.
#[derive(Clone, Default)]
pub(in crate::actors) struct Children {
    members: Arc<Mutex<Vec<Arc<Child>>>>,
    address: Address<Infallible>,
}

impl Children {
    pub(in crate::actors) fn adopt(&self, child: Arc<Child>) {
        self.members.lock().push(child);
        self.address.wake();
    }

    pub(in crate::actors) fn disown(&self, is_unwanted: impl Fn(&Child) -> bool) {
        let mut members = self.members.lock();
        let unwanted: Vec<_> = members.extract_if(.., |it| is_unwanted(it)).collect();
        drop(members);
        for child in unwanted {
            child.close();
        }
    }

    fn members(&self) -> Vec<Arc<Child>> {
        self.members.lock().clone()
    }
}

impl Role for Children {
    fn start<'a>(&'a self, child: &'a Child, parent: Option<ActorCell>) -> Started<'a> {
        let supervisor = Supervisor {
            children: self.clone(),
            clock: child.clock().clone(),
            #[cfg(test)]
            kill_switch: child.kill_switch.clone(),
        };
        Box::pin(child.spawn(supervisor, (), &self.address, parent))
    }

    fn on_death(&self) -> BoxFuture<'_, bool> {
        self.address.vacate();
        Box::pin(async {
            for child in self.members() {
                child.dismiss().await;
            }
            false
        })
    }

    fn on_outage(&self, until: Moment) {
        self.address.begin_outage();
        for child in self.members() {
            child.on_outage(until);
        }
    }

    fn close(&self) {
        self.address.close();
        self.disown(|_| true);
    }

    #[cfg(test)]
    fn wake(&self) {
        self.address.wake();
    }

    #[cfg(any(test, feature = "chaos"))]
    fn children(&self) -> Vec<Arc<Child>> {
        self.members()
    }
}

struct Supervisor {
    children: Children,
    clock: Clock,
    #[cfg(test)]
    kill_switch: super::child::KillSwitch,
}

impl Supervisor {
    /// Starts the children that are due, and says when the next one is.
    async fn start_due(&self, myself: &ActorCell) -> Moment {
        let mut next = Moment::NEVER;
        for child in self.children.members() {
            if child.due().is_some_and(|due| due <= self.clock.now()) {
                #[cfg(test)]
                self.kill_switch.hit();
                child.start(Some(myself.clone())).await;
            }
            next = next.min(child.due().unwrap_or(Moment::NEVER));
        }
        next
    }
}

impl Actor for Supervisor {
    type Msg = Notification;
    type State = Alarm<Infallible>;
    type Arguments = ();

    async fn pre_start(
        &self,
        _myself: ActorRef<Self::Msg>,
        (): (),
    ) -> Result<Self::State, ActorProcessingErr> {
        let address = self.children.address.clone();
        Ok(Alarm::new(self.clock.clone(), address))
    }

    async fn handle(
        &self,
        myself: ActorRef<Self::Msg>,
        _wake: Self::Msg,
        alarm: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        #[cfg(test)]
        self.kill_switch.hit();
        self.children.address.read(&mut VecDeque::new());
        alarm.on_wake();
        alarm.set(self.start_due(&myself.get_cell()).await);
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Self::Msg>,
        event: SupervisionEvent,
        alarm: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let (dead, cause) = match event {
            SupervisionEvent::ActorFailed(actor, error) => (actor.get_id(), error.to_string()),
            SupervisionEvent::ActorTerminated(actor, state, reason) => {
                // Dropping it passes it on to the successor.
                drop(state);
                (actor.get_id(), reason.unwrap_or_else(|| "stopped".into()))
            }
            _ => return Ok(()),
        };
        if let Some(child) = self.children.members().iter().find(|child| child.is(dead)) {
            child.on_death(&cause).await;
        }
        alarm.set(self.start_due(&myself.get_cell()).await);
        Ok(())
    }
}
