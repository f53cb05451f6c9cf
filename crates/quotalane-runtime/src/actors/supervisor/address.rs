//! An actor's address that outlives the actor.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Wake, Waker};

use parking_lot::RwLock;
use ractor::{ActorRef, MessagingErr};
use tokio::sync::oneshot;

/// A message for one of our actors.
pub(crate) trait Message: Send + Sync + 'static {
    /// So many actors have died on it.
    fn blame(&mut self, _deaths: u8) -> Blame {
        Blame::NoCall
    }

    /// Whether it is kept while its actor is past the restart limit. Nobody may wait for it, and
    /// there must be a bound on such messages.
    fn outlasts_outage(&self) -> bool {
        false
    }
}

impl Message for Infallible {}

/// What follows when an actor has died on a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blame {
    /// It is not about one call, so the death counts towards the restart limit.
    NoCall,
    TryAgain,
    GiveUp,
}

/// Where the answer to a message goes. Only the first is sent.
pub(crate) struct Reply<T>(Option<oneshot::Sender<T>>);

impl<T> Reply<T> {
    pub(crate) fn new() -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self(Some(sender)), receiver)
    }

    pub(in crate::actors) fn send(&mut self, answer: T) {
        // Whoever asked may have left.
        let _ = self.0.take().map(|sender| sender.send(answer));
    }

    pub(in crate::actors) fn take(&mut self) -> Self {
        Self(self.0.take())
    }
}

/// What travels through a ractor mailbox.
pub(crate) enum Mail<M: Message> {
    Message(Envelope<M>),
    /// Look at the time. Every actor does so when it starts, so this needs no second delivery.
    Wake,
}

/// Returns its message to the address if it is dropped unopened, as with a dead actor's mailbox.
pub(crate) struct Envelope<M: Message> {
    message: Option<Numbered<M>>,
    address: Address<M>,
}

struct Numbered<M>(u64, M);

impl<M: Message> Envelope<M> {
    pub(super) fn open(mut self) -> Option<M> {
        self.message.take().map(|Numbered(_, message)| message)
    }
}

impl<M: Message> Drop for Envelope<M> {
    fn drop(&mut self) {
        if let Some(message) = self.message.take() {
            self.address.redeliver(message);
        }
    }
}

/// Reaches whichever actor has a role now, and keeps mail in order while nobody does.
pub(crate) struct Address<M: Message>(Arc<Mailbox<M>>);

struct Mailbox<M: Message> {
    route: RwLock<Route<M>>,
    sent: AtomicU64,
}

struct Route<M: Message> {
    state: State<M>,
    held: Vec<Numbered<M>>,
}

enum State<M: Message> {
    Open(ActorRef<Mail<M>>),
    Vacant,
    Outage,
    Closed,
}

impl<M: Message> Address<M> {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mailbox {
            route: RwLock::new(Route {
                state: State::Vacant,
                held: Vec::new(),
            }),
            sent: AtomicU64::new(0),
        }))
    }

    pub(crate) fn send(&self, message: M) {
        let message = Numbered(self.0.sent.fetch_add(1, Ordering::Relaxed), message);
        let undelivered = self.cast(&self.0.route.read().state, message);
        if let Some(message) = undelivered {
            self.redeliver(message);
        }
    }

    pub(crate) fn wake(&self) {
        if let State::Open(actor) = &self.0.route.read().state {
            // If the actor is dead, its successor wakes by itself.
            let _ = actor.cast(Mail::Wake);
        }
    }

    pub(crate) fn waker(&self) -> Waker {
        Arc::clone(&self.0).into()
    }

    /// Hands the role to `actor`, with the mail that was kept for it.
    pub(super) fn open(&self, actor: ActorRef<Mail<M>>) {
        self.change(State::Open(actor));
        self.wake();
    }

    pub(super) fn vacate(&self) {
        self.change(State::Vacant);
    }

    /// Drops most mail, so that its senders do not wait for a distant restart.
    pub(super) fn begin_outage(&self) {
        self.change(State::Outage);
    }

    pub(super) fn close(&self) {
        self.change(State::Closed);
    }

    fn change(&self, state: State<M>) {
        let mut route = self.0.route.write();
        if matches!(route.state, State::Closed) {
            return;
        }
        let previous = std::mem::replace(&mut route.state, state);
        let mut held = std::mem::take(&mut route.held);
        held.sort_unstable_by_key(|Numbered(number, _)| *number);
        for message in held {
            self.place(&mut route, message);
        }
        drop(route);
        // The last reference to a dead actor can still hold envelopes, which need the lock.
        drop(previous);
    }

    fn redeliver(&self, message: Numbered<M>) {
        self.place(&mut self.0.route.write(), message);
    }

    fn place(&self, route: &mut Route<M>, message: Numbered<M>) {
        let Some(message) = self.cast(&route.state, message) else {
            return;
        };
        let is_kept = match route.state {
            State::Open(_) | State::Vacant => true,
            State::Outage => message.1.outlasts_outage(),
            State::Closed => false,
        };
        if is_kept {
            route.held.push(message);
        }
    }

    /// Gives the message back if no actor took it.
    fn cast(&self, state: &State<M>, message: Numbered<M>) -> Option<Numbered<M>> {
        let State::Open(actor) = state else {
            return Some(message);
        };
        let envelope = Envelope {
            message: Some(message),
            address: self.clone(),
        };
        match actor.cast(Mail::Message(envelope)) {
            Err(MessagingErr::SendErr(Mail::Message(mut envelope))) => envelope.message.take(),
            _ => None,
        }
    }
}

impl<M: Message> Wake for Mailbox<M> {
    fn wake(self: Arc<Self>) {
        Address(self).wake();
    }
}

impl<M: Message> Default for Address<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M: Message> Clone for Address<M> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
