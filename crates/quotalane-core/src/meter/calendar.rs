//! A daily count that resets at midnight in a time zone.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Level, Meter};
use crate::Moment;
use crate::ledger::Receipt;

#[derive(Debug)]
pub(super) struct Calendar {
    capacity: Level,
    zone: TimeZone,
    /// The first moment that was seen of the current day.
    began: Moment,
    resets: Moment,
    used: Level,
}

impl Calendar {
    pub(super) fn new(capacity: u64, zone: TimeZone) -> Self {
        Self {
            capacity: capacity.into(),
            zone,
            began: Moment::default(),
            resets: Moment::default(),
            used: 0,
        }
    }

    fn turn_day(&mut self, now: Moment) {
        if now >= self.resets {
            let today = self.zone.to_datetime(Timestamp::from(now)).date();
            let midnight = (today.tomorrow()).and_then(|day| self.zone.to_timestamp(day.into()));
            self.resets = midnight.map_or(Moment::NEVER, Moment::from);
            self.began = now;
            self.used = 0;
        }
    }
}

impl Meter for Calendar {
    fn level(&mut self, now: Moment) -> Level {
        self.turn_day(now);
        self.capacity - self.used
    }

    fn ready_at(&mut self, now: Moment, _need: Level) -> Moment {
        self.turn_day(now);
        self.resets
    }

    fn charge(&mut self, receipt: Receipt, amount: u64) {
        self.turn_day(receipt.at);
        self.used += Level::from(amount);
    }

    fn refund(&mut self, now: Moment, receipt: Receipt, amount: u64) {
        self.turn_day(now);
        if receipt.at >= self.began {
            self.used = (self.used - Level::from(amount)).max(0);
        }
    }
}
