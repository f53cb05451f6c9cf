//! A count that resets at midnight in a time zone, each day or on the first of each month.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Level, Meter, MeterSpec, Spent};
use crate::ledger::Receipt;
use crate::{Moment, Period};

/// When the day or month that holds `now` began in `zone`, and when it ends.
pub fn period_around(now: Moment, period: Period, zone: &TimeZone) -> [Moment; 2] {
    let today = zone.to_datetime(Timestamp::from(now)).date();
    let (first, last) = match period {
        Period::Day => (today, today),
        Period::Month => (today.first_of_month(), today.last_of_month()),
    };
    [Ok(first), last.tomorrow()].map(|day| {
        let midnight = day.and_then(|day| zone.to_timestamp(day.into()));
        midnight.map_or(Moment::NEVER, Moment::from)
    })
}

#[derive(Clone, Debug)]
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
        period_around(now, self.period, &self.zone)[1]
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

    fn spec(&self) -> MeterSpec {
        MeterSpec::Calendar {
            capacity: self.capacity,
            period: self.period,
            zone: self.zone.clone(),
        }
    }

    fn spent(&mut self, now: Moment) -> Spent {
        self.turn_page(now);
        Spent {
            entries: Vec::from_iter((self.used > 0).then_some((self.resets, self.used))),
            ..Spent::default()
        }
    }

    fn load(&mut self, spent: &Spent) {
        (self.resets, self.used) = spent.entries.first().copied().unwrap_or_default();
    }

    fn duplicate(&self) -> Box<dyn Meter> {
        Box::new(self.clone())
    }
}
