//! An actor's address, and the queue of its messages. Both outlive the actor.
//!
//! ractor's own mailbox dies with its actor, and a message that is being sent just then would be
//! lost or come late. So it carries only a [`Notification`] that there is something to read.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::mem::{replace, take};
use std::sync::Arc;
use std::task::{Wake, Waker};

use parking_lot::Mutex;
use ractor::ActorRef;
use tokio::sync::oneshot;

/// A queue that a burst has grown beyond this gives its memory back.
const MOST_SPARE_CAPACITY: usize = 256;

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

/// Tells an actor to [read](Address::read) its messages.
pub(crate) struct Notification;

/// Reaches whichever actor has a role now, and keeps messages in order while nobody does.
pub(crate) struct Address<M>(Arc<Shared<M>>);

struct Shared<M>(Mutex<Mailbox<M>>);

struct Mailbox<M> {
    state: State,
    messages: VecDeque<M>,
    /// The actor is to look at the time.
    is_woken: bool,
    is_notified: bool,
}

enum State {
    Open(ActorRef<Notification>),
    Vacant,
    Outage,
    Closed,
}

impl<M: Message> Address<M> {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Shared(Mutex::new(Mailbox {
            state: State::Vacant,
            messages: VecDeque::new(),
            is_woken: false,
            is_notified: false,
        }))))
    }

    pub(crate) fn send(&self, message: M) {
        let mut mailbox = self.0.0.lock();
        if mailbox.state.keeps(&message) {
            mailbox.messages.push_back(message);
            mailbox.notify();
        }
    }

    pub(crate) fn wake(&self) {
        self.0.wake_by_ref();
    }

    pub(crate) fn waker(&self) -> Waker {
        Arc::clone(&self.0).into()
    }

    /// Adds all messages to `unread`, and says whether the actor was woken.
    pub(super) fn read(&self, unread: &mut VecDeque<M>) -> bool {
        let mut mailbox = self.0.0.lock();
        if unread.is_empty() {
            unread.shrink_to(MOST_SPARE_CAPACITY);
            std::mem::swap(unread, &mut mailbox.messages);
        } else {
            unread.append(&mut mailbox.messages);
        }
        mailbox.is_notified = false;
        take(&mut mailbox.is_woken)
    }

    /// Hands the role to `actor`, with the messages that were kept for it.
    pub(super) fn open(&self, actor: ActorRef<Notification>) {
        self.change(State::Open(actor));
        self.wake();
    }

    pub(super) fn vacate(&self) {
        self.change(State::Vacant);
    }

    /// Drops most messages, so that their senders do not wait for a distant restart.
    pub(super) fn begin_outage(&self) {
        self.change(State::Outage);
    }

    pub(super) fn close(&self) {
        self.change(State::Closed);
    }

    fn change(&self, state: State) {
        let mut mailbox = self.0.0.lock();
        if matches!(mailbox.state, State::Closed) {
            return;
        }
        let (kept, dropped) =
            (take(&mut mailbox.messages).into_iter()).partition(|it| state.keeps(it));
        (mailbox.state, mailbox.messages, mailbox.is_notified) = (state, kept, false);
        drop(mailbox);
        // Dropping a message may wake any actor, this one too.
        drop(dropped);
    }
}

impl State {
    fn keeps(&self, message: &impl Message) -> bool {
        match self {
            Self::Open(_) | Self::Vacant => true,
            Self::Outage => message.outlasts_outage(),
            Self::Closed => false,
        }
    }
}

impl<M> Mailbox<M> {
    fn notify(&mut self) {
        if let State::Open(actor) = &self.state
            && !replace(&mut self.is_notified, true)
        {
            // If the actor is dead, its successor is woken as it starts.
            let _ = actor.cast(Notification);
        }
    }
}

impl<M: Message> Wake for Shared<M> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut mailbox = self.0.lock();
        mailbox.is_woken = true;
        mailbox.notify();
    }
}

impl<M: Message> Default for Address<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M> Clone for Address<M> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
