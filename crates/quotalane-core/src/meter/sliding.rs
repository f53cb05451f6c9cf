//! Bounds every trailing window, in constant memory.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Level, Meter};
use crate::Moment;
use crate::ledger::Receipt;

/// Rounding a charge's expiry up to a slot costs half a slot of throughput on average: 0.125%.
const SLOTS: u32 = 400;

#[derive(Debug)]
pub(super) struct Sliding {
    capacity: Level,
    hold: Duration,
    slot_width: Duration,
    /// Only slots that were charged, oldest first.
    slots: VecDeque<Slot>,
    used: Level,
}

#[derive(Debug)]
struct Slot {
    expires: Moment,
    amount: u64,
}

impl Sliding {
    pub(super) fn new(capacity: u64, hold: Duration) -> Self {
        Self {
            capacity: capacity.into(),
            hold,
            slot_width: hold / SLOTS,
            slots: VecDeque::new(),
            used: 0,
        }
    }

    fn expiry_of(&self, receipt: Receipt) -> Moment {
        (receipt.at + self.hold).round_up(self.slot_width)
    }

    fn expire(&mut self, now: Moment) {
        while let Some(slot) = self.slots.pop_front_if(|slot| slot.expires <= now) {
            self.used -= Level::from(slot.amount);
        }
    }
}

impl Meter for Sliding {
    fn level(&mut self, now: Moment) -> Level {
        self.expire(now);
        self.capacity - self.used
    }

    fn ready_at(&mut self, now: Moment, need: Level) -> Moment {
        let whole_windows = ((need - 1) / self.capacity).max(0);
        let mut missing = need - whole_windows * self.capacity - self.level(now);
        let mut ready = now;
        for slot in &self.slots {
            if missing <= 0 {
                break;
            }
            missing -= Level::from(slot.amount);
            ready = slot.expires;
        }
        ready + (self.hold).saturating_mul(u32::try_from(whole_windows).unwrap_or(u32::MAX))
    }

    fn charge(&mut self, receipt: Receipt, amount: u64) {
        self.expire(receipt.at);
        let expires = self.expiry_of(receipt);
        let added = match self.slots.back_mut() {
            Some(slot) if slot.expires >= expires => {
                let added = amount.min(u64::MAX - slot.amount);
                slot.amount += added;
                added
            }
            _ => {
                self.slots.push_back(Slot { expires, amount });
                amount
            }
        };
        self.used += Level::from(added);
    }

    fn refund(&mut self, _now: Moment, receipt: Receipt, amount: u64) {
        let expires = self.expiry_of(receipt);
        if let Ok(index) = (self.slots).binary_search_by_key(&expires, |slot| slot.expires) {
            let slot = &mut self.slots[index];
            let returned = amount.min(slot.amount);
            slot.amount -= returned;
            self.used -= Level::from(returned);
        }
    }
}
