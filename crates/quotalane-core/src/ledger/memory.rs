//! A ledger in this process's memory.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use slotmap::SlotMap;

use super::{Amendment, Debit, Ledger, MeterId, MeterKey, Receipt, Shortfall};
use crate::Moment;
use crate::meter::{Level, Meter, MeterSpec};

/// Closed meters that are looked at for each new one. More than one, so that idle tenants are
/// forgotten faster than new ones come.
const SWEPT_PER_NEW_METER: usize = 3;
/// Traffic with no new tenants sweeps too, but rarely enough to cost nothing.
const DEBITS_PER_SWEEP: u64 = 8;

/// A ledger in this process's memory.
#[derive(Debug, Default)]
pub struct MemoryLedger {
    entries: SlotMap<MeterId, Entry>,
    by_key: HashMap<Arc<[u8]>, MeterId>,
    /// Meters that have been closed since they were last looked at, each once.
    closed: VecDeque<MeterId>,
    serial: u64,
    debits: u64,
    /// Models read the clock on threads of their own, so their times can come out of order.
    latest: Moment,
}

#[derive(Debug)]
struct Entry {
    key: Arc<[u8]>,
    meter: Box<dyn Meter>,
    opened: u32,
    generation: u32,
    is_listed_as_closed: bool,
}

impl MemoryLedger {
    fn advance(&mut self, now: Moment) -> Moment {
        self.latest = self.latest.max(now);
        self.latest
    }

    fn next_receipt(&mut self, now: Moment) -> Receipt {
        self.serial += 1;
        Receipt {
            at: self.advance(now),
            serial: self.serial,
        }
    }

    fn meter(&mut self, id: MeterId) -> Option<&mut dyn Meter> {
        Some(&mut *self.entries.get_mut(id)?.meter)
    }

    /// Forgets the closed meter that has waited longest, if nothing is spent on it.
    fn sweep_one(&mut self, now: Moment) {
        let Some(id) = self.closed.pop_front() else {
            return;
        };
        let entry = &mut self.entries[id];
        if entry.opened > 0 {
            entry.is_listed_as_closed = false;
        } else if entry.meter.used(now) > 0 {
            self.closed.push_back(id);
        } else {
            self.by_key.remove(&entry.key);
            self.entries.remove(id);
        }
    }
}

impl Ledger for MemoryLedger {
    fn open(&mut self, now: Moment, key: &MeterKey, spec: &MeterSpec, generation: u32) -> MeterId {
        let now = self.advance(now);
        if let Some(&id) = self.by_key.get(key.as_bytes()) {
            let receipt = self.next_receipt(now);
            let entry = &mut self.entries[id];
            entry.opened += 1;
            let is_newer = generation > entry.generation;
            entry.generation = entry.generation.max(generation);
            if is_newer && !entry.meter.reshape(now, spec) {
                let used = entry.meter.used(now);
                entry.meter = spec.build();
                entry.meter.charge(receipt, used);
            }
            return id;
        }
        for _ in 0..SWEPT_PER_NEW_METER {
            self.sweep_one(now);
        }
        let key = Arc::<[u8]>::from(key.as_bytes());
        let id = self.entries.insert(Entry {
            key: Arc::clone(&key),
            meter: spec.build(),
            opened: 1,
            generation,
            is_listed_as_closed: false,
        });
        self.by_key.insert(key, id);
        id
    }

    fn close(&mut self, meter: MeterId) -> bool {
        let Some(entry) = self.entries.get_mut(meter) else {
            return false;
        };
        entry.opened = entry.opened.saturating_sub(1);
        if entry.opened == 0 && !std::mem::replace(&mut entry.is_listed_as_closed, true) {
            self.closed.push_back(meter);
        }
        entry.opened == 0
    }

    fn debit(&mut self, now: Moment, debits: &[Debit]) -> Result<Receipt, Shortfall> {
        self.quote(now, debits)?;
        let receipt = self.next_receipt(now);
        for debit in debits.iter().filter(|debit| debit.amount > 0) {
            if let Some(meter) = self.meter(debit.meter) {
                meter.charge(receipt, debit.amount);
            }
        }
        self.debits += 1;
        if self.debits.is_multiple_of(DEBITS_PER_SWEEP) {
            self.sweep_one(receipt.at);
        }
        Ok(receipt)
    }

    fn quote(&mut self, now: Moment, debits: &[Debit]) -> Result<(), Shortfall> {
        let now = self.advance(now);
        let shortfalls = debits.iter().filter_map(|debit| {
            let need = debit.floor? + Level::from(debit.amount);
            let meter = self.meter(debit.meter)?;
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
            match self.meter(meter) {
                Some(meter) if to > from => meter.charge(late, to - from),
                Some(meter) if to < from => meter.refund(late.at, receipt, from - to),
                _ => {}
            }
        }
    }

    fn level(&mut self, now: Moment, meter: MeterId) -> Level {
        let now = self.advance(now);
        self.meter(meter).map_or(0, |meter| meter.level(now))
    }

    fn meter_count(&self) -> usize {
        self.entries.len()
    }
}
