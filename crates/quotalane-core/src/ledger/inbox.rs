//! Where a limiter hears what has happened in the ledger without it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use smol_str::SmolStr;

use super::{Rank, Receipt, lock};
use crate::Ticket;

/// Where a limiter hears that there is more room, and what the store made of its proposals.
#[derive(Debug)]
pub struct Inbox {
    has_news: AtomicBool,
    /// The serial of its limiter's last debit.
    last_served: AtomicU64,
    news: Mutex<News>,
    waker: Waker,
}

/// Which waiters to look at again, beside the first of each line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Tenant(Option<SmolStr>),
    /// Those at the gate of this concurrency key.
    Gate(Option<SmolStr>),
}

#[derive(Debug, Default)]
pub(crate) struct News {
    pub(crate) topics: Vec<Topic>,
    /// In the order of the proposals. `None` for one that the store turned down, or never answered.
    pub(crate) verdicts: Vec<Option<Receipt>>,
}

impl Inbox {
    /// `waker` is woken when there is news.
    pub fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self {
            has_news: AtomicBool::new(false),
            last_served: AtomicU64::new(0),
            news: Mutex::default(),
            waker,
        })
    }

    /// Takes all news, and gives the receipt for each proposal that has been judged, if it stands.
    pub fn take_verdicts(&self) -> Vec<Option<Receipt>> {
        self.take().verdicts
    }

    pub(crate) fn on_debit(&self, receipt: Receipt) {
        self.last_served.store(receipt.serial, Ordering::Relaxed);
    }

    pub(crate) fn has_news(&self) -> bool {
        self.has_news.load(Ordering::Acquire)
    }

    pub(crate) fn take(&self) -> News {
        self.has_news.store(false, Ordering::SeqCst);
        std::mem::take(&mut lock(&self.news))
    }

    /// Models take turns. By age, a call would wait out another model's whole backlog.
    pub(super) fn among_models(&self, rank: Rank) -> Rank {
        let ticket = Ticket(self.last_served.load(Ordering::Relaxed));
        Rank { ticket, ..rank }
    }

    pub(super) fn tell(&self, topic: Option<&Topic>) {
        lock(&self.news).topics.extend(topic.cloned());
        self.ring();
    }

    pub(super) fn judge(&self, verdicts: impl IntoIterator<Item = Option<Receipt>>) {
        lock(&self.news).verdicts.extend(verdicts);
        self.ring();
    }

    fn ring(&self) {
        if !self.has_news.swap(true, Ordering::AcqRel) {
            self.waker.wake_by_ref();
        }
    }
}
