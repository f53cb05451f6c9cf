//! A replica's share of a meter while the store is out of reach.
//!
//! It goes on from what it last saw, and supposes that every other replica spends as it does: each
//! of its charges counts once for each of them. If all do so, their sum keeps to the limit, in
//! every window and however unevenly they had drawn on it before.

use super::{Census, Change};
use crate::Moment;
use crate::ledger::Receipt;
use crate::meter::{Level, Meter, MeterSpec};

#[derive(Debug)]
pub(super) struct Supposed {
    pub(super) meter: Box<dyn Meter>,
    /// The same without the charges that the store has not heard of, if there are any.
    reported: Option<Box<dyn Meter>>,
    /// This replica's calls in flight when the store was lost.
    held_before: u64,
}

impl Census {
    pub(super) const ALONE: Self = Self { count: 1, rank: 0 };

    pub(super) fn times(self, amount: u64) -> u64 {
        amount.saturating_mul(self.count)
    }

    /// Lets the first replicas have what is left when a limit is divided, so that a limit of one
    /// still has a taker.
    pub(super) fn remainder(self) -> Level {
        self.count.saturating_sub(self.rank + 1).into()
    }
}

impl Supposed {
    pub(super) fn new(meter: Box<dyn Meter>, held_before: u64) -> Self {
        Self {
            meter,
            reported: None,
            held_before,
        }
    }

    /// The calls in flight on all replicas, if this one has `held`.
    pub(super) fn in_flight(&self, census: Census, held: u64, others: Level) -> Level {
        let growth = census.times(held.saturating_sub(self.held_before));
        let on_top = others + Level::from(held.min(self.held_before)) + Level::from(growth);
        on_top.max(census.times(held).into())
    }

    /// The meter, for a change that the store is to hear of later.
    pub(super) fn unreported(&mut self) -> &mut dyn Meter {
        self.reported.get_or_insert_with(|| self.meter.duplicate());
        &mut *self.meter
    }

    pub(super) fn reshape(&mut self, receipt: Receipt, spec: &MeterSpec) {
        for meter in self.reported.iter_mut().chain([&mut self.meter]) {
            crate::meter::reshape(meter, receipt, spec, &crate::Skew::default());
        }
    }

    /// This replica's own part of what still counts of the unreported charges.
    pub(super) fn report(&mut self, now: Moment, census: Census) -> Vec<Change> {
        let Some(mut reported) = self.reported.take() else {
            return Vec::new();
        };
        let own = |at, supposed: u64, before| {
            let amount = supposed.saturating_sub(before).div_ceil(census.count);
            (amount > 0).then_some(Change::Charge(at, amount))
        };
        if !matches!(self.meter.spec(), MeterSpec::Sliding { .. }) {
            return Vec::from_iter(own(now, self.meter.used(now), reported.used(now)));
        }
        let before = reported.spent(now).entries;
        let slots = self.meter.spent(now).entries.into_iter();
        let charges = slots.filter_map(|(ends, supposed)| {
            let slot = before.binary_search_by_key(&ends, |slot| slot.0);
            own(ends, supposed, slot.map_or(0, |slot| before[slot].1))
        });
        charges.collect()
    }
}
