//! A count that resets at midnight in a time zone, each day or on the first of each month.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Level, Meter, MeterSpec, Spent};
use crate::ledger::Receipt;
use crate::{Moment, Period, Skew};

/// A count for a later time than this is put down to a clock that was wrong then. Up to it, the
/// clock may have been set back, which must mint no quota.
const CLOCK_MAY_LAG: Duration = Duration::from_hours(26);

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

/// Whether a count that `resets` then is for a period that is far ahead.
pub(crate) fn is_far_ahead(now: Moment, resets: Moment, period: Period, zone: &TimeZone) -> bool {
    resets > period_around(now + CLOCK_MAY_LAG, period, zone)[1]
}

#[derive(Clone, Debug)]
pub(super) struct Calendar {
    capacity: u64,
    period: Period,
    zone: TimeZone,
    /// The first moment that was seen of the current period.
    began: Moment,
    /// On the wall clock, as is the last time that was seen.
    resets: Moment,
    seen: Moment,
    skew: Option<Skew>,
    /// What the skew was then. It shrinks only when the clock is put right.
    lag: Duration,
    used: u64,
    /// The ends and counts of the last period that the clock has left forwards, and backwards. It
    /// may have been wrong to, and come back.
    left: [(Moment, u64); 2],
}

impl Calendar {
    pub(super) fn new(capacity: u64, period: Period, zone: TimeZone) -> Self {
        Self {
            capacity,
            period,
            zone,
            began: Moment::default(),
            resets: Moment::default(),
            seen: Moment::default(),
            skew: None,
            lag: Duration::ZERO,
            left: Default::default(),
            used: 0,
        }
    }

    fn next_reset(&self) -> Moment {
        period_around(self.seen, self.period, &self.zone)[1]
    }

    fn turn_page(&mut self, now: Moment) {
        let wall = self.skew.as_ref().map_or(now, |skew| skew.to_wall(now));
        let is_set_back = wall < std::mem::replace(&mut self.seen, wall);
        let is_put_right = now.since(wall) < std::mem::replace(&mut self.lag, now.since(wall));
        if wall < self.resets
            && !(is_set_back && is_far_ahead(wall, self.resets, self.period, &self.zone))
        {
            return;
        }
        let (is_back, resets) = (wall < self.resets, self.next_reset());
        let known = self.left.iter().find(|it| it.0 == resets).map(|it| it.1);
        self.left[usize::from(is_back)] = (self.resets, self.used);
        self.used = match (is_back, known) {
            // It was spent, whatever the clock said.
            (true, known) => self.used.saturating_add(known.unwrap_or(0)),
            (false, Some(known)) if is_put_right => self.used.max(known),
            (false, known) => known.unwrap_or(0),
        };
        (self.began, self.resets) = (now, resets);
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
        self.skew
            .as_ref()
            .map_or(self.resets, |skew| skew.to_moment(self.resets))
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
            self.resets = self.next_reset();
        }
        true
    }

    fn follow(&mut self, skew: &Skew) {
        self.skew = Some(skew.clone());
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
        // If that is far ahead, the next look finds the clock set back.
        self.seen = self.resets;
    }

    fn duplicate(&self) -> Box<dyn Meter> {
        Box::new(self.clone())
    }
}
