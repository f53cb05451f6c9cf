//! One ledger under all of a runtime's schedulers, and how they take turns at a shared meter.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use smol_str::SmolStr;

use super::{
    Amendment, Debit, Ledger, MemoryLedger, MeterId, MeterKey, Receipt, Role, Scope, Shortfall,
};
use crate::meter::{Level, MeterSpec};
use crate::{Moment, Resource, Ticket};

/// A handle to a runtime's ledger. A debit over several models' meters is atomic, because they
/// are all in it.
#[derive(Clone, Debug)]
pub struct SharedLedger {
    commons: Arc<Mutex<Commons>>,
    /// Which config the meters that are opened through this handle belong to.
    generation: u32,
}

#[derive(Debug)]
struct Commons {
    ledger: Box<dyn Ledger>,
    /// Only for meters that several schedulers use.
    waiting: HashMap<MeterId, Vec<Interest>>,
    key: MeterKey,
}

/// Who goes first: a lane within its reserve, then by priority, then a tenant within its
/// commitment, then by age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(crate) is_borrowing: bool,
    pub(crate) priority: u32,
    pub(crate) is_uncommitted: bool,
    pub(crate) ticket: Ticket,
}

/// One scheduler's wait for a meter.
#[derive(Debug)]
struct Interest {
    inbox: Arc<Inbox>,
    /// Whose waiters to look at when the meter has more room.
    tenant: Option<SmolStr>,
    /// What other schedulers must leave for its first waiter.
    claim: Option<(Rank, u64)>,
}

/// Where a scheduler hears that another has made room.
#[derive(Debug)]
pub(crate) struct Inbox {
    has_news: AtomicBool,
    /// The serial of its scheduler's last debit.
    last_served: AtomicU64,
    tenants: Mutex<Vec<SmolStr>>,
    waker: Waker,
}

/// A meter that stays in the ledger for as long as this exists.
#[derive(Debug)]
pub(crate) struct OpenMeter {
    pub(crate) id: MeterId,
    ledger: SharedLedger,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for SharedLedger {
    fn default() -> Self {
        Self::new(MemoryLedger::default())
    }
}

impl SharedLedger {
    /// Shares `ledger`.
    pub fn new(ledger: impl Ledger + 'static) -> Self {
        let commons = Commons {
            ledger: Box::new(ledger),
            waiting: HashMap::new(),
            key: MeterKey::default(),
        };
        Self {
            commons: Arc::new(Mutex::new(commons)),
            generation: 0,
        }
    }

    /// The same ledger, for the config that follows this handle's.
    #[must_use]
    pub fn next_generation(&self) -> Self {
        Self {
            generation: self.generation.saturating_add(1),
            ..self.clone()
        }
    }

    /// How many meters are kept.
    pub fn meter_count(&self) -> usize {
        lock(&self.commons).ledger.meter_count()
    }

    pub(crate) fn open(
        &self,
        now: Moment,
        (scope, role): (Scope<'_>, Role<'_>),
        unit: (Resource, Duration),
        spec: &MeterSpec,
    ) -> OpenMeter {
        let commons = &mut *lock(&self.commons);
        commons.key.set(scope, role, unit);
        OpenMeter {
            id: commons
                .ledger
                .open(now, &commons.key, spec, self.generation),
            ledger: self.clone(),
        }
    }

    pub(crate) fn debit(&self, now: Moment, debits: &[Debit]) -> Result<Receipt, Shortfall> {
        lock(&self.commons).ledger.debit(now, debits)
    }

    pub(crate) fn quote(&self, now: Moment, debits: &[Debit]) -> Result<(), Shortfall> {
        lock(&self.commons).ledger.quote(now, debits)
    }

    /// Also wakes the schedulers that wait for what is refunded.
    pub(crate) fn amend(&self, now: Moment, receipt: Receipt, amendments: &[Amendment]) {
        let commons = &mut *lock(&self.commons);
        commons.ledger.amend(now, receipt, amendments);
        if commons.waiting.is_empty() {
            return;
        }
        for refund in amendments.iter().filter(|it| it.to < it.from) {
            if let Some(interests) = commons.waiting.get_mut(&refund.meter) {
                interests.retain(Interest::notify);
            }
        }
    }

    /// Asks to hear of the next refund to `meter`, for which `tenant` waits.
    pub(crate) fn watch(&self, meter: MeterId, inbox: &Arc<Inbox>, tenant: &SmolStr) {
        let mut commons = lock(&self.commons);
        let interests = commons.waiting.entry(meter).or_default();
        if !interests.iter().any(|it| Arc::ptr_eq(&it.inbox, inbox)) {
            interests.push(Interest {
                inbox: Arc::clone(inbox),
                tenant: Some(tenant.clone()),
                claim: None,
            });
        }
    }

    /// Replaces what a scheduler claims of `meter`. Those that it held back look again.
    ///
    /// Says whether this is a claim that was not there before.
    pub(crate) fn post(
        &self,
        meter: MeterId,
        inbox: &Arc<Inbox>,
        claim: Option<(Rank, u64)>,
    ) -> bool {
        let mut commons = lock(&self.commons);
        let interests = commons.waiting.entry(meter).or_default();
        let claim = claim.map(|(rank, amount)| (inbox.among_models(rank), amount));
        let own = interests
            .iter()
            .position(|it| Arc::ptr_eq(&it.inbox, inbox));
        if own.and_then(|own| interests[own].claim) == claim {
            return false;
        }
        if let Some(own) = own {
            interests.swap_remove(own);
            interests.retain(Interest::notify);
        }
        interests.extend(claim.map(|claim| Interest {
            inbox: Arc::clone(inbox),
            tenant: None,
            claim: Some(claim),
        }));
        claim.is_some()
    }

    /// What other schedulers' waiters that outrank `rank` need of `meter`.
    pub(crate) fn claimed_before(&self, meter: MeterId, inbox: &Arc<Inbox>, rank: Rank) -> Level {
        let commons = lock(&self.commons);
        let rank = inbox.among_models(rank);
        let interests = commons.waiting.get(&meter).into_iter().flatten();
        (interests.filter(|it| !Arc::ptr_eq(&it.inbox, inbox)))
            .filter_map(|it| it.claim.filter(|(theirs, _)| *theirs < rank))
            .map(|(_, amount)| Level::from(amount))
            .sum()
    }
}

impl Interest {
    /// Says whether to keep it: a claim stands until it is withdrawn.
    fn notify(&self) -> bool {
        lock(&self.inbox.tenants).extend(self.tenant.clone());
        if !self.inbox.has_news.swap(true, Ordering::AcqRel) {
            self.inbox.waker.wake_by_ref();
        }
        self.claim.is_some()
    }
}

impl Inbox {
    pub(crate) fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self {
            has_news: AtomicBool::new(false),
            last_served: AtomicU64::new(0),
            tenants: Mutex::default(),
            waker,
        })
    }

    pub(crate) fn on_debit(&self, receipt: Receipt) {
        self.last_served.store(receipt.serial, Ordering::Relaxed);
    }

    /// Models take turns. By age, a call would wait out another model's whole backlog.
    fn among_models(&self, rank: Rank) -> Rank {
        let ticket = Ticket(self.last_served.load(Ordering::Relaxed));
        Rank { ticket, ..rank }
    }

    pub(crate) fn has_news(&self) -> bool {
        self.has_news.load(Ordering::Acquire)
    }

    /// The tenants whose meters have more room.
    pub(crate) fn take(&self) -> Vec<SmolStr> {
        self.has_news.store(false, Ordering::SeqCst);
        std::mem::take(&mut lock(&self.tenants))
    }
}

impl OpenMeter {
    pub(crate) fn level(&self, now: Moment) -> Level {
        lock(&self.ledger.commons).ledger.level(now, self.id)
    }

    pub(crate) fn used(&self, now: Moment, capacity: u64) -> u64 {
        let used = (Level::from(capacity) - self.level(now)).max(0);
        u64::try_from(used).unwrap_or(u64::MAX)
    }

    /// When the level will be at least `need`, if it is not now.
    pub(crate) fn ready_at(&self, now: Moment, need: Level) -> Option<Moment> {
        let shortfall = self.ledger.quote(now, &[self.debit(0, Some(need))]).err();
        shortfall.map(|shortfall| shortfall.ready_at)
    }

    /// Takes `amount` if that leaves `floor`.
    pub(crate) fn take(&self, now: Moment, amount: u64, floor: Option<Level>) -> bool {
        self.ledger.debit(now, &[self.debit(amount, floor)]).is_ok()
    }

    pub(crate) fn debit(&self, amount: u64, floor: Option<Level>) -> Debit {
        Debit {
            meter: self.id,
            amount,
            floor,
        }
    }

    pub(crate) fn amendment(&self, from: u64, to: u64) -> Amendment {
        Amendment {
            meter: self.id,
            from,
            to,
        }
    }
}

impl Drop for OpenMeter {
    fn drop(&mut self) {
        let mut commons = lock(&self.ledger.commons);
        if commons.ledger.close(self.id) && !commons.waiting.is_empty() {
            commons.waiting.remove(&self.id);
        }
    }
}
