//! Bounds every trailing window, in constant memory.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Level, Meter, MeterSpec, Spent};
use crate::Moment;
use crate::ledger::Receipt;
use crate::time::nanos;

/// Rounding a charge's time up to a slot costs half a slot of throughput on average: 0.125%.
const SLOTS: u64 = 400;

/// How wide the slots of a sliding meter are: whole microseconds, which is as fine as Redis counts.
pub fn slot_width(hold: Duration) -> Duration {
    Duration::from_micros((nanos(hold) / SLOTS / 1_000).max(1))
}

#[derive(Clone, Debug)]
pub(super) struct Sliding {
    capacity: u64,
    hold_nanos: u64,
    /// It never changes, so that a refund finds its slot.
    slot_nanos: u64,
    /// Only slots that were charged, oldest first.
    slots: VecDeque<Slot>,
    used: Level,
}

#[derive(Clone, Debug)]
struct Slot {
    ends: Moment,
    amount: u64,
}

impl Sliding {
    pub(super) fn new(capacity: u64, hold: Duration) -> Self {
        Self {
            capacity,
            hold_nanos: nanos(hold),
            slot_nanos: nanos(slot_width(hold)),
            slots: VecDeque::new(),
            used: 0,
        }
    }

    fn expire(&mut self, now: Moment) {
        let hold = self.hold_nanos;
        while let Some(slot) = (self.slots).pop_front_if(|slot| slot.ends.plus_nanos(hold) <= now) {
            self.used -= Level::from(slot.amount);
        }
    }
}

impl Meter for Sliding {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn level(&mut self, now: Moment) -> Level {
        self.expire(now);
        Level::from(self.capacity) - self.used
    }

    fn ready_at(&mut self, now: Moment, need: Level) -> Moment {
        let capacity = Level::from(self.capacity.max(1));
        let whole_windows = ((need - 1) / capacity).max(0);
        let mut missing = need - whole_windows * capacity - self.level(now);
        let mut ready = now;
        for slot in &self.slots {
            if missing <= 0 {
                break;
            }
            missing -= Level::from(slot.amount);
            ready = slot.ends.plus_nanos(self.hold_nanos);
        }
        let whole_windows = u64::try_from(whole_windows).unwrap_or(u64::MAX);
        ready.plus_nanos(self.hold_nanos.saturating_mul(whole_windows))
    }

    fn charge(&mut self, receipt: Receipt, amount: u64) {
        let added = match self.slots.back_mut() {
            Some(slot) if slot.ends >= receipt.at => {
                let added = amount.min(u64::MAX - slot.amount);
                slot.amount += added;
                added
            }
            _ => {
                self.expire(receipt.at);
                let ends = receipt.at.round_up(self.slot_nanos);
                self.slots.push_back(Slot { ends, amount });
                amount
            }
        };
        self.used += Level::from(added);
    }

    fn refund(&mut self, _now: Moment, receipt: Receipt, amount: u64) {
        let is_older = |slot: &Slot| slot.ends < receipt.at;
        // A short call finds its slot without a search.
        let index = match self.slots.len().checked_sub(2) {
            Some(previous) if is_older(&self.slots[previous]) => previous + 1,
            _ => self.slots.partition_point(is_older),
        };
        if let Some(slot) = self.slots.get_mut(index)
            && (receipt.at..receipt.at.plus_nanos(self.slot_nanos)).contains(&slot.ends)
        {
            let returned = amount.min(slot.amount);
            slot.amount -= returned;
            self.used -= Level::from(returned);
        }
    }

    fn reshape(&mut self, _now: Moment, spec: &MeterSpec) -> bool {
        let MeterSpec::Sliding { capacity, hold } = *spec else {
            return false;
        };
        (self.capacity, self.hold_nanos) = (capacity, nanos(hold));
        true
    }

    fn spec(&self) -> MeterSpec {
        MeterSpec::Sliding {
            capacity: self.capacity,
            hold: Duration::from_nanos(self.hold_nanos),
        }
    }

    fn spent(&mut self, now: Moment) -> Spent {
        self.expire(now);
        let slots = self.slots.iter().filter(|slot| slot.amount > 0);
        Spent {
            entries: slots.map(|slot| (slot.ends, slot.amount)).collect(),
            ..Spent::default()
        }
    }

    fn load(&mut self, spent: &Spent) {
        while let Some(slot) = self.slots.pop_back_if(|slot| slot.ends >= spent.from) {
            self.used -= Level::from(slot.amount);
        }
        for &(ends, amount) in &spent.entries {
            self.slots.push_back(Slot { ends, amount });
            self.used += Level::from(amount);
        }
    }

    fn duplicate(&self) -> Box<dyn Meter> {
        Box::new(self.clone())
    }
}
