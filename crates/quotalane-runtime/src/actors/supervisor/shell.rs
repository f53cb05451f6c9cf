//! The ractor actor round each [`ActorState`], and how that state passes to a successor.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use quotalane_core::Moment;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef};
use tokio::sync::Notify;

use super::address::Notification;
use super::alarm::Alarm;
use super::child::{BoxFuture, Child, Role, Started};
use super::{Address, Blame, Message};

/// An actor does what is due, and lets other tasks run, after so many messages at most.
const MESSAGES_PER_TURN: usize = 64;

/// All that one actor knows, and how it acts on it.
pub(in crate::actors) trait ActorState: Send + 'static {
    type Message: Message;

    /// After a panic in here, the successor is given the same message.
    fn handle(&mut self, message: &mut Self::Message);

    /// Does what is due, after a run of messages and at the time that it last gave.
    fn advance(&mut self) -> Moment {
        Moment::NEVER
    }

    /// A timer has rung, or something may have changed. [`advance`](Self::advance) follows.
    fn on_wake(&mut self) {}

    /// The last step ended in a panic. Nothing that takes several writes to change can be trusted.
    fn rebuild(&mut self) {}

    /// Whether that panic is put down to some call other than the one in the message.
    fn blame(&mut self) -> bool {
        false
    }

    /// No actor will have this state before `until`.
    fn on_outage(&mut self, _until: Moment) {}
}

/// A state, and how far its last step got.
struct Held<S: ActorState> {
    state: S,
    is_mid_step: bool,
    /// Until it has been handled, with how many actors have died on it.
    message: Option<(S::Message, u8)>,
    unread: VecDeque<S::Message>,
}

/// Has the state while no actor does.
struct Handover<S: ActorState> {
    slot: Mutex<Slot<S>>,
    filled: Notify,
}

enum Slot<S: ActorState> {
    Empty,
    Full(Box<Held<S>>),
    Closed,
}

/// The ractor `State`. However its actor ends, dropping it passes it on.
struct Owned<S: ActorState> {
    held: Option<Box<Held<S>>>,
    handover: Arc<Handover<S>>,
    alarm: Alarm<S::Message>,
}

struct Shell<S: ActorState> {
    address: Address<S::Message>,
    #[cfg(test)]
    kill_switch: super::child::KillSwitch,
}

impl<S: ActorState> Actor for Shell<S> {
    type Msg = Notification;
    type State = Owned<S>;
    type Arguments = Owned<S>;

    async fn pre_start(
        &self,
        _: ActorRef<Self::Msg>,
        owned: Owned<S>,
    ) -> Result<Owned<S>, ActorProcessingErr> {
        Ok(owned)
    }

    async fn handle(
        &self,
        _myself: ActorRef<Self::Msg>,
        _: Notification,
        Owned { held, alarm, .. }: &mut Owned<S>,
    ) -> Result<(), ActorProcessingErr> {
        let held = held.as_mut().ok_or("it has no state")?;
        #[cfg(test)]
        self.kill_switch.hit();
        if std::mem::replace(&mut held.is_mid_step, true) {
            held.state.rebuild();
            held.handle_message();
        }
        if self.address.read(&mut held.unread) {
            alarm.on_wake();
            held.state.on_wake();
        }
        for _ in 0..held.unread.len().min(MESSAGES_PER_TURN) {
            held.message = held.unread.pop_front().map(|it| (it, 0));
            held.handle_message();
            #[cfg(test)]
            self.kill_switch.hit();
        }
        let mut due = held.state.advance();
        if !held.unread.is_empty() {
            due = Moment::default();
        }
        held.is_mid_step = false;
        if alarm.set(due) {
            // ractor would go on with the next turn at once, and keep the thread from other tasks.
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

impl<S: ActorState> Held<S> {
    fn handle_message(&mut self) {
        if let Some((message, _)) = &mut self.message {
            self.state.handle(message);
            self.message = None;
        }
    }

    /// Whether the death is put down to one call.
    fn blame(&mut self) -> bool {
        if !self.is_mid_step || self.state.blame() {
            return self.is_mid_step;
        }
        let Some((message, deaths)) = &mut self.message else {
            return false;
        };
        *deaths = deaths.saturating_add(1);
        let blame = message.blame(*deaths);
        self.message.take_if(|_| blame == Blame::GiveUp);
        blame != Blame::NoCall
    }
}

impl<S: ActorState> Drop for Owned<S> {
    fn drop(&mut self) {
        if let Some(held) = self.held.take() {
            self.handover.fill(held);
        }
    }
}

impl<S: ActorState> Handover<S> {
    fn fill(&self, held: Box<Held<S>>) {
        let mut slot = self.slot.lock();
        if !matches!(*slot, Slot::Closed) {
            *slot = Slot::Full(held);
        }
        drop(slot);
        self.filled.notify_waiters();
    }

    /// Waits until no actor has the state.
    async fn until_free(&self) {
        loop {
            let filled = self.filled.notified();
            if !matches!(*self.slot.lock(), Slot::Empty) {
                return;
            }
            filled.await;
        }
    }

    fn take(&self) -> Option<Box<Held<S>>> {
        let mut slot = self.slot.lock();
        match std::mem::replace(&mut *slot, Slot::Empty) {
            Slot::Full(held) => return Some(held),
            other => *slot = other,
        }
        None
    }
}

/// An [`ActorState`] as its supervisor sees it.
pub(in crate::actors) struct Supervised<S: ActorState> {
    address: Address<S::Message>,
    handover: Arc<Handover<S>>,
}

impl<S: ActorState> Supervised<S> {
    pub(in crate::actors) fn new(address: &Address<S::Message>, state: S) -> Self {
        let (supervised, supply) = Self::awaiting(address);
        supply(state);
        supervised
    }

    /// No actor starts until the function is given the state.
    pub(in crate::actors) fn awaiting(
        address: &Address<S::Message>,
    ) -> (Self, impl FnOnce(S) + Send + use<S>) {
        let handover = Arc::new(Handover {
            slot: Mutex::new(Slot::Empty),
            filled: Notify::new(),
        });
        let supervised = Self {
            address: address.clone(),
            handover: Arc::clone(&handover),
        };
        let supply = move |state| {
            handover.fill(Box::new(Held {
                state,
                is_mid_step: false,
                message: None,
                unread: VecDeque::new(),
            }))
        };
        (supervised, supply)
    }
}

impl<S: ActorState> Role for Supervised<S> {
    fn start<'a>(&'a self, child: &'a Child, parent: Option<ActorCell>) -> Started<'a> {
        let shell = Shell {
            address: self.address.clone(),
            #[cfg(test)]
            kill_switch: child.kill_switch.clone(),
        };
        Box::pin(async move {
            self.handover.until_free().await;
            let owned = Owned {
                held: self.handover.take(),
                handover: Arc::clone(&self.handover),
                alarm: Alarm::new(child.clock().clone(), self.address.clone()),
            };
            child.spawn(shell, owned, &self.address, parent).await
        })
    }

    fn on_death(&self) -> BoxFuture<'_, bool> {
        self.address.vacate();
        Box::pin(async {
            self.handover.until_free().await;
            match &mut *self.handover.slot.lock() {
                Slot::Full(held) => held.blame(),
                Slot::Empty | Slot::Closed => false,
            }
        })
    }

    fn on_outage(&self, until: Moment) {
        if let Slot::Full(held) = &mut *self.handover.slot.lock() {
            // It may be what keeps killing the actor.
            held.message.take_if(|(_, deaths)| *deaths > 1);
            held.unread.retain(Message::outlasts_outage);
            held.state.on_outage(until);
        }
        self.address.begin_outage();
    }

    fn close(&self) {
        self.address.close();
        let last = std::mem::replace(&mut *self.handover.slot.lock(), Slot::Closed);
        self.handover.filled.notify_waiters();
        drop(last);
    }

    #[cfg(test)]
    fn wake(&self) {
        self.address.wake();
    }
}
