//! The meters of a ledger in this process's memory, and its clock.

use std::time::Duration;

use super::table::{Found, Table};
use super::{MeterId, MeterKey, Receipt};
use crate::meter::{Meter, MeterSpec, Spent, reshape};
use crate::{Limit, Moment, Skew};

/// Far more than any config has.
const MAX_WINDOWS: usize = 64;

#[derive(Debug)]
pub(super) struct MemoryLedger {
    pub(super) table: Table<Box<dyn Meter>>,
    /// The windows that tenants' meters have had.
    tenants_windows: Vec<Duration>,
    serial: u64,
    pub(super) skew: Skew,
    /// Models read the clock on threads of their own, so their times can come out of order.
    latest: Moment,
}

impl MemoryLedger {
    pub(super) fn shared() -> Self {
        Self {
            table: Table::by_owner(),
            tenants_windows: Vec::new(),
            serial: 0,
            skew: Skew::default(),
            latest: Moment::default(),
        }
    }

    /// A ledger for `model` alone, with the meters that this one has kept for it.
    pub(super) fn lend(&mut self, model: &str) -> Self {
        let owner = MeterKey::escaped(model);
        Self {
            table: self.table.lend(&owner, |meter| meter.duplicate()),
            tenants_windows: self.tenants_windows.clone(),
            skew: self.skew.clone(),
            ..*self
        }
    }

    /// Keeps what is spent in `lent` for when its model runs again.
    pub(super) fn take_back(&mut self, lent: &mut Self) {
        let now = self.advance(lent.latest);
        self.serial = self.serial.max(lent.serial);
        for window in lent.tenants_windows.drain(..) {
            note_window(&mut self.tenants_windows, window);
        }
        let is_spent = |meter: &mut Box<dyn Meter>| !meter.spent(now).entries.is_empty();
        self.table.take_back(&mut lent.table, is_spent);
    }
    pub(super) fn advance(&mut self, now: Moment) -> Moment {
        self.latest = self.latest.max(now);
        self.latest
    }

    pub(super) fn find_or_build(
        &mut self,
        now: Moment,
        key: &MeterKey,
        generation: u64,
        spec: &MeterSpec,
    ) -> (MeterId, Found) {
        let receipt = self.next_receipt(now);
        let is_spent = |meter: &mut Box<dyn Meter>| meter.used(receipt.at) > 0;
        let build = || {
            let mut meter = spec.build();
            meter.follow(&self.skew);
            meter
        };
        let (id, found) = (self.table).open(key, generation, build, is_spent);
        if let (Found::Outdated(_), Some(meter)) = (found, self.table.meter(id)) {
            reshape(meter, receipt, spec, &self.skew);
        }
        let predecessor =
            (found == Found::Nothing).then(|| self.take_over(receipt, key, generation, id));
        (id, predecessor.flatten().map_or(found, Found::Predecessor))
    }

    /// Moves to a tenant's new meter what it had spent under a window that its config no longer has.
    fn take_over(
        &mut self,
        receipt: Receipt,
        key: &MeterKey,
        generation: u64,
        heir: MeterId,
    ) -> Option<MeterId> {
        let (window, known) = (key.tenants_window()?, &mut self.tenants_windows);
        note_window(known, window);
        let is_gone = |other: &&Duration| {
            (**other >= Limit::DAY) == (window >= Limit::DAY)
                && **other != window
                && !key.windows.contains(other)
        };
        let (predecessor, used) = known.iter().filter(is_gone).find_map(|other| {
            let id = self.table.find(key.with_window(*other).as_str())?;
            let entry = self
                .table
                .entry(id)
                .filter(|it| it.generation < generation)?;
            Some((id, entry.meter.used(receipt.at))).filter(|(_, used)| *used > 0)
        })?;
        self.table.meter(predecessor)?.load(&Spent::default());
        self.table.meter(heir)?.charge(receipt, used);
        Some(predecessor)
    }

    pub(super) fn next_receipt(&mut self, now: Moment) -> Receipt {
        self.serial += 1;
        Receipt {
            at: self.advance(now),
            serial: self.serial,
        }
    }
}

fn note_window(known: &mut Vec<Duration>, window: Duration) {
    if !known.contains(&window) && known.len() < MAX_WINDOWS {
        known.push(window);
    }
}
