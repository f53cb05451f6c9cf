//! A count that resets at midnight in a time zone, each day or on the first of each month.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Level, Meter, MeterSpec};
use crate::ledger::Receipt;
use crate::{Moment, Period};

#[derive(Debug)]
pub(super) struct Calendar {
    capacity: u64,
    period: Period,
    zone: TimeZone,
    /// The first moment that was seen of the current period.
    began: Moment,
    resets: Moment,
    used: u64,
}

impl Calendar {
    pub(super) fn new(capacity: u64, period: Period, zone: TimeZone) -> Self {
        Self {
            capacity,
            period,
            zone,
            began: Moment::default(),
            resets: Moment::default(),
            used: 0,
        }
    }

    fn next_reset(&self, now: Moment) -> Moment {
        let today = self.zone.to_datetime(Timestamp::from(now)).date();
        let last_day = match self.period {
            Period::Day => today,
            Period::Month => today.last_of_month(),
        };
        let midnight = (last_day.tomorrow()).and_then(|day| self.zone.to_timestamp(day.into()));
        midnight.map_or(Moment::NEVER, Moment::from)
    }

    fn turn_page(&mut self, now: Moment) {
        if now >= self.resets {
            (self.began, self.resets, self.used) = (now, self.next_reset(now), 0);
        }
    }
}

impl Meter for Calendar {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn level(&mut self, now: Moment) -> Level {
        self.turn_page(now);
        Level::from(self.capacity) - Level::from(self.used)
    }

    fn ready_at(&mut self, now: Moment, _need: Level) -> Moment {
        self.turn_page(now);
        self.resets
    }

    fn charge(&mut self, receipt: Receipt, amount: u64) {
        self.turn_page(receipt.at);
        self.used = self.used.saturating_add(amount);
    }

    fn refund(&mut self, now: Moment, receipt: Receipt, amount: u64) {
        self.turn_page(now);
        if receipt.at >= self.began {
            self.used = self.used.saturating_sub(amount);
        }
    }

    fn reshape(&mut self, now: Moment, spec: &MeterSpec) -> bool {
        let MeterSpec::Calendar {
            capacity,
            period,
            zone,
        } = spec
        else {
            return false;
        };
        self.capacity = *capacity;
        if (*period, zone.iana_name()) != (self.period, self.zone.iana_name()) {
            self.turn_page(now);
            (self.period, self.zone) = (*period, zone.clone());
            self.resets = self.next_reset(now);
        }
        true
    }
}
