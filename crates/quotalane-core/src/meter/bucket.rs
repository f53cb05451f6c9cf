//! A token bucket whose refunds cannot mint capacity.

use std::time::Duration;

use super::{Level, Meter};
use crate::Moment;
use crate::ledger::Receipt;
use crate::time::nanos;

/// One absurd usage report must not close a model for good.
const MAX_DEBT_PERIODS: Level = 10;
const MAX_PEAKS: usize = 8;

/// Amounts are held multiplied by the period in nanoseconds, so that refilling needs no division
/// and loses no fraction.
#[derive(Debug)]
pub(super) struct Bucket {
    scale: Level,
    refill_per_nano: Level,
    full: Level,
    deepest_debt: Level,
    level: Level,
    updated: Moment,
    /// `None` on a lenient bucket.
    peaks: Option<Peaks>,
}

impl Bucket {
    pub(super) fn new(capacity: u64, refill: u64, per: Duration, lenient: bool) -> Self {
        let scale = Level::from(nanos(per).max(1));
        let refill = Level::from(refill.max(1));
        let full = Level::from(capacity) * scale;
        let periods = if lenient { 1 } else { MAX_DEBT_PERIODS };
        Self {
            scale,
            refill_per_nano: refill,
            full,
            deepest_debt: -periods * refill * scale,
            level: full,
            updated: Moment::default(),
            peaks: (!lenient).then(Peaks::default),
        }
    }

    fn refill(&mut self, now: Moment) {
        let elapsed = Level::from(nanos(now.since(self.updated)));
        self.level = (self.level + elapsed * self.refill_per_nano).min(self.full);
        self.updated = self.updated.max(now);
    }
}

impl Meter for Bucket {
    fn level(&mut self, now: Moment) -> Level {
        self.refill(now);
        self.level.div_euclid(self.scale)
    }

    fn ready_at(&mut self, now: Moment, need: Level) -> Moment {
        self.refill(now);
        let missing = (need * self.scale - self.level).max(0);
        let wait = (missing + self.refill_per_nano - 1) / self.refill_per_nano;
        now + Duration::from_nanos(u64::try_from(wait).unwrap_or(u64::MAX))
    }

    fn charge(&mut self, receipt: Receipt, amount: u64) {
        self.refill(receipt.at);
        if let Some(peaks) = &mut self.peaks {
            peaks.record(receipt.serial, self.level);
        }
        self.level = (self.level - Level::from(amount) * self.scale).max(self.deepest_debt);
    }

    fn refund(&mut self, now: Moment, receipt: Receipt, amount: u64) {
        self.refill(now);
        let mut amount = (Level::from(amount) * self.scale).min(self.full - self.level);
        if let Some(peaks) = &mut self.peaks {
            amount = peaks.raise_after(receipt.serial, amount, self.full);
        }
        self.level += amount;
    }
}

/// The highest levels that the bucket has had, each with the serial of the charge that ended it.
///
/// Had a refunded amount never been taken, the bucket would have stood that much higher ever
/// since, and spilled whatever passed its brim. Only the rest may come back.
#[derive(Debug, Default)]
struct Peaks(Vec<(u64, Level)>);

impl Peaks {
    fn record(&mut self, serial: u64, level: Level) {
        while self.0.pop_if(|(_, lower)| *lower <= level).is_some() {}
        self.0.push((serial, level));
        if self.0.len() > MAX_PEAKS {
            // Merging the two closest overstates the later one, which only withholds a refund.
            let step_down = |&i: &usize| self.0[i - 1].1 - self.0[i].1;
            if let Some(later) = (1..self.0.len()).min_by_key(step_down) {
                self.0[later - 1].0 = self.0.remove(later).0;
            }
        }
    }

    /// Raises history after the charge `serial` by as much of `amount` as stays within `full`.
    fn raise_after(&mut self, serial: u64, amount: Level, full: Level) -> Level {
        let first = self.0.partition_point(|(ended_by, _)| *ended_by <= serial);
        let Some(&(_, highest)) = self.0.get(first) else {
            return amount;
        };
        let amount = amount.min(full - highest);
        for (_, level) in &mut self.0[first..] {
            *level += amount;
        }
        let still_higher = self.0[..first].partition_point(|(_, level)| *level > highest + amount);
        self.0.drain(still_higher..first);
        amount
    }
}
