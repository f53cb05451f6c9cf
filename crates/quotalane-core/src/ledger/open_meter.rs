//! A handle to one meter.

use std::sync::mpsc::Sender;

use super::{Amendment, Debit, MeterId, ModelLedger, Precedence, SharedLedger};
use crate::Moment;
use crate::meter::{Level, MeterSpec};

/// A meter that stays in its ledger for as long as this exists.
#[derive(Debug)]
pub struct OpenMeter {
    pub(crate) id: MeterId,
    /// What it was opened with. Calls from before a reload go on by that.
    pub(crate) capacity: u64,
    closer: Closer,
}

#[derive(Debug)]
pub(super) enum Closer {
    Shared(SharedLedger),
    /// Nothing but its limiter reaches a model's own ledger, so that is left a note.
    Own(Sender<MeterId>),
}

impl OpenMeter {
    pub(super) fn new(id: MeterId, spec: &MeterSpec, closer: Closer) -> Self {
        Self {
            id,
            capacity: spec.capacity(),
            closer,
        }
    }

    /// Its part in an admission that takes `amount` and must leave `floor`.
    pub fn debit(&self, amount: u64, floor: Option<Level>) -> Debit {
        Debit {
            meter: self.id,
            amount,
            floor,
            precedence: Precedence::default(),
        }
    }

    /// A debit that leaves `wanted`, as far as [`floor`](Self::floor) allows.
    pub(crate) fn debit_leaving(&self, amount: u64, wanted: Option<Level>) -> Debit {
        self.debit(amount, wanted.map(|wanted| self.floor(amount, wanted)))
    }

    /// A debit after which no more than `most` may be used.
    pub(crate) fn debit_up_to(&self, amount: u64, most: Option<u64>) -> Debit {
        self.debit(amount, most.map(|most| Level::from(self.capacity - most)))
    }

    /// The floor that leaves `wanted`, lowered so that a full meter always admits the call.
    ///
    /// A call without an estimate will still use something, so it needs at least one unit to be free.
    pub(crate) fn floor(&self, amount: u64, wanted: Level) -> Level {
        let need = (Level::from(amount.max(1)) + wanted).min(Level::from(self.capacity));
        need - Level::from(amount)
    }

    /// Its part in a correction.
    pub fn amendment(&self, from: u64, to: u64) -> Amendment {
        Amendment {
            meter: self.id,
            from,
            to,
        }
    }

    /// What is left on it.
    pub(crate) fn level(&self, now: Moment, ledger: &ModelLedger) -> Level {
        ledger.with(self.id, |it| it.level(now, self.id))
    }

    pub(crate) fn used(&self, now: Moment, ledger: &ModelLedger) -> u64 {
        used_of(self.capacity, self.level(now, ledger))
    }

    /// When the level will be at least `need`, if it is not now.
    pub(crate) fn ready_at(
        &self,
        now: Moment,
        ledger: &ModelLedger,
        need: Level,
    ) -> Option<Moment> {
        let quote = ledger.with(self.id, |it| it.quote(now, &[self.debit(0, Some(need))]));
        Some(quote.err()?.ready_at)
    }

    /// When no more than `most` will be used, if more is now.
    pub(crate) fn falls_to(&self, now: Moment, ledger: &ModelLedger, most: u64) -> Option<Moment> {
        self.ready_at(now, ledger, (self.capacity - most).into())
    }

    /// Takes `amount` if that leaves `floor`, by what this process knows.
    pub(crate) fn take(
        &self,
        now: Moment,
        ledger: &ModelLedger,
        amount: u64,
        floor: Option<Level>,
    ) -> bool {
        ledger.with(self.id, |it| {
            it.debit(now, &[self.debit(amount, floor)]).is_ok()
        })
    }

    pub(crate) fn inherit(&self, now: Moment, ledger: &ModelLedger, amount: u64) {
        ledger.with(self.id, |it| it.inherit(now, self.id, amount));
    }
}

pub(super) fn used_of(capacity: u64, level: Level) -> u64 {
    u64::try_from((Level::from(capacity) - level).max(0)).unwrap_or(u64::MAX)
}

impl Drop for OpenMeter {
    fn drop(&mut self) {
        match &self.closer {
            Closer::Shared(ledger) => ledger.state().close(self.id),
            // It fails only if the ledger is gone.
            Closer::Own(closed) => _ = closed.send(self.id),
        }
    }
}
