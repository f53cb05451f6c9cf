//! The seam for storage: debit these meters, all or none, and amend the debit later.

mod key;
mod memory;
mod shared;

use crate::Moment;
use crate::meter::{Level, MeterSpec};
pub use key::MeterKey;
pub(crate) use key::{Role, Scope};
pub use memory::MemoryLedger;
pub use shared::SharedLedger;
pub(crate) use shared::{Inbox, OpenMeter, Rank};

slotmap::new_key_type! {
    /// Names an open meter.
    pub struct MeterId;
}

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

/// Keeps all of a runtime's meters. Queues and fairness are not its business.
pub trait Ledger: std::fmt::Debug + Send {
    /// The meter called `key`, with the shape `spec` and whatever was spent on it before.
    ///
    /// Calls from before a reload still open meters, so a `spec` from an older `generation` of the
    /// config than the meter's own is ignored.
    fn open(&mut self, now: Moment, key: &MeterKey, spec: &MeterSpec, generation: u32) -> MeterId;

    /// Undoes one [`open`](Self::open), and says whether that was the last. The meter is
    /// forgotten once nothing is spent on it.
    fn close(&mut self, meter: MeterId) -> bool;

    /// Makes all of `debits`, or none.
    fn debit(&mut self, now: Moment, debits: &[Debit]) -> Result<Receipt, Shortfall>;

    /// Says what [`debit`](Self::debit) would, and charges nothing.
    fn quote(&mut self, now: Moment, debits: &[Debit]) -> Result<(), Shortfall>;

    /// Refunds a surplus to where it was charged, and charges a shortfall now.
    fn amend(&mut self, now: Moment, receipt: Receipt, amendments: &[Amendment]);

    /// What is left on `meter`.
    fn level(&mut self, now: Moment, meter: MeterId) -> Level;

    /// How many meters are kept.
    fn meter_count(&self) -> usize;
}

/// The floor that leaves `wanted`, lowered so that a full meter always admits the call.
///
/// A call without an estimate will still use something, so it needs at least one unit to be free.
pub(crate) fn floor_within(capacity: u64, amount: u64, wanted: Level) -> Level {
    let need = (Level::from(amount.max(1)) + wanted).min(Level::from(capacity));
    need - Level::from(amount)
}
