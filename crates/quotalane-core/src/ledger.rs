//! The seam for storage: debit these meters, all or none, and amend the debit later.

use crate::Moment;
use crate::meter::{Level, Meter, MeterSpec};

/// A meter's position in the list that the ledger was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MeterId(pub usize);

/// One meter's part in an admission.
#[derive(Clone, Copy, Debug)]
pub struct Debit {
    /// The meter to take from.
    pub meter: MeterId,
    /// How much to take.
    pub amount: u64,
    /// The least that must be left afterwards. `None` pays without waiting, into debt if need be.
    pub floor: Option<Level>,
}

/// A correction to one meter's part in an earlier debit.
#[derive(Clone, Copy, Debug)]
pub struct Amendment {
    /// The meter that was charged.
    pub meter: MeterId,
    /// What was charged.
    pub from: u64,
    /// What should have been.
    pub to: u64,
}

/// Identifies a debit, so that a refund finds what it charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// When the debit was made.
    pub at: Moment,
    /// Orders debits that were made at the same moment.
    pub serial: u64,
}

/// Why a debit was not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortfall {
    /// The meter that takes longest to recover.
    pub meter: MeterId,
    /// When the debit could succeed, if nothing else is charged or refunded.
    pub ready_at: Moment,
}

/// Keeps a set of meters. Queues and fairness are not its business.
pub trait Ledger: std::fmt::Debug + Send {
    /// Makes all of `debits`, or none.
    fn debit(&mut self, now: Moment, debits: &[Debit]) -> Result<Receipt, Shortfall>;

    /// Says what [`debit`](Self::debit) would, and charges nothing.
    fn quote(&mut self, now: Moment, debits: &[Debit]) -> Result<(), Shortfall>;

    /// Refunds a surplus to where it was charged, and charges a shortfall now.
    fn amend(&mut self, now: Moment, receipt: Receipt, amendments: &[Amendment]);

    /// What is left on `meter`.
    fn level(&mut self, now: Moment, meter: MeterId) -> Level;
}

/// A ledger in this process's memory.
#[derive(Debug)]
pub struct MemoryLedger {
    meters: Vec<Box<dyn Meter>>,
    serial: u64,
}

impl MemoryLedger {
    /// A ledger with nothing spent.
    pub fn new(meters: Vec<MeterSpec>) -> Self {
        Self {
            meters: meters.into_iter().map(MeterSpec::build).collect(),
            serial: 0,
        }
    }

    fn next_receipt(&mut self, at: Moment) -> Receipt {
        self.serial += 1;
        let serial = self.serial;
        Receipt { at, serial }
    }
}

impl Ledger for MemoryLedger {
    fn debit(&mut self, now: Moment, debits: &[Debit]) -> Result<Receipt, Shortfall> {
        self.quote(now, debits)?;
        let receipt = self.next_receipt(now);
        for debit in debits.iter().filter(|debit| debit.amount > 0) {
            self.meters[debit.meter.0].charge(receipt, debit.amount);
        }
        Ok(receipt)
    }

    fn quote(&mut self, now: Moment, debits: &[Debit]) -> Result<(), Shortfall> {
        let shortfalls = debits.iter().filter_map(|debit| {
            let need = debit.floor? + Level::from(debit.amount);
            let meter = &mut self.meters[debit.meter.0];
            (meter.level(now) < need).then(|| Shortfall {
                meter: debit.meter,
                ready_at: meter.ready_at(now, need),
            })
        });
        let longest = shortfalls.reduce(|a, b| if b.ready_at > a.ready_at { b } else { a });
        longest.map_or(Ok(()), Err)
    }

    fn amend(&mut self, now: Moment, receipt: Receipt, amendments: &[Amendment]) {
        let late = self.next_receipt(now);
        for &Amendment { meter, from, to } in amendments {
            if to > from {
                self.meters[meter.0].charge(late, to - from);
            } else if to < from {
                self.meters[meter.0].refund(now, receipt, from - to);
            }
        }
    }

    fn level(&mut self, now: Moment, meter: MeterId) -> Level {
        self.meters[meter.0].level(now)
    }
}
